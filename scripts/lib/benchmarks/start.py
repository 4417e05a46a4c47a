"""These benchmarks start jobs under `narfs run` on an empty cache, with 18 packages on PATH."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from statistics import geometric_mean

from harness.testbed import Testbed

from .cold import KINDS, Cost, Site, median_costs
from .report import Row, Target, at_least, at_most, size_ratio, speedup, time_ratio
from .startup import substitute, substitute_for_job
from .timing import medians, run_workload, timed

OWN_PACKAGES = "Nix with the job's own packages"
WHOLE_ENVIRONMENT = "Nix with the whole environment"
GAIN_TARGETS = {"ordinary": at_least(1.3), "published": at_least(2.5), "bundle": at_least(5)}

# These types hold a figure for each workload, and a cost for each workload and kind of source.
Figures = dict[str, float]
Costs = dict[tuple[str, str], Cost]


def measure(testbed: Testbed) -> Iterator[Row]:
    """Compares cold jobs from each kind of source with curl, with Nix and with each other."""
    native = native_times(testbed)

    far = Site(testbed, 1000, 100)
    costs = cold_jobs(far, KINDS, with_curl=True)
    floor = plus(seconds(costs, "curl"), native)
    what = f"{far.link.name}, ordinary; curl with as many bytes, and the native job"
    yield from compare(time_ratio, what, seconds(costs, "ordinary"), floor, at_most(1.15))
    yield from published_against_ordinary(far, costs)
    what = f"{far.link.name}, bytes, published; ordinary"
    published, ordinary = sizes(costs, "published"), sizes(costs, "ordinary")
    yield from compare(size_ratio, what, published, ordinary, at_most(0.7))
    yield from against_nix(far, costs, native, {})

    caches = ("ordinary", "published")
    near = Site(testbed, 1000, 20, caches)
    yield from published_against_ordinary(near, cold_jobs(near, caches))

    slow = Site(testbed, 100, 20)
    yield from against_nix(slow, cold_jobs(slow, KINDS), native, GAIN_TARGETS)


def native_times(testbed: Testbed) -> Figures:
    names, files = testbed.corpus.workloads, testbed.corpus.files
    jobs = (partial(timed, run_workload, testbed, files, name, True) for name in names)
    return dict(zip(names, medians(1 + 2 * testbed.rounds, *jobs), strict=True))


def cold_jobs(site: Site, kinds: Sequence[str], with_curl: bool = False) -> Costs:
    def one_round() -> Costs:
        costs = {}
        for name in site.testbed.corpus.workloads:
            for kind in kinds:
                costs[name, kind] = site.cold_job(kind, name)
            if with_curl:
                costs[name, "curl"] = site.one_file(round(costs[name, "ordinary"].size))
        return costs

    return median_costs(site.testbed.rounds, one_round)


def published_against_ordinary(site: Site, costs: Costs) -> Iterator[Row]:
    what = f"{site.link.name}, published; ordinary"
    published, ordinary = seconds(costs, "published"), seconds(costs, "ordinary")
    yield from compare(time_ratio, what, published, ordinary, at_most(1))


def against_nix(
    site: Site, costs: Costs, native: Figures, targets: Mapping[str, Target]
) -> Iterator[Row]:
    # The link sets most of Nix's time, so one run of each baseline is enough.
    testbed, url = site.testbed, site.url("ordinary")
    own = {name: substitute_for_job(testbed, url, name) for name in native}
    whole = dict.fromkeys(native, substitute(testbed, url))
    for baseline, fetch in ((OWN_PACKAGES, own), (WHOLE_ENVIRONMENT, whole)):
        for kind in KINDS:
            what = f"{site.link.name}, {kind}; {baseline}"
            target = targets.get(kind) if baseline == OWN_PACKAGES else None
            yield from compare(speedup, what, seconds(costs, kind), plus(fetch, native), target)


def compare(
    row: Callable[[str, float, float, Target | None], Row],
    what: str,
    ours: Figures,
    theirs: Figures,
    target: Target | None,
) -> Iterator[Row]:
    for name in ours:
        yield row(f"{what}: {name}", ours[name], theirs[name], None)
    our_mean, their_mean = geometric_mean(ours.values()), geometric_mean(theirs.values())
    yield row(f"{what}: geometric mean", our_mean, their_mean, target)


def seconds(costs: Costs, kind: str) -> Figures:
    return {name: cost.seconds for (name, its_kind), cost in costs.items() if its_kind == kind}


def sizes(costs: Costs, kind: str) -> Figures:
    return {name: cost.size for (name, its_kind), cost in costs.items() if its_kind == kind}


def plus(first: Figures, second: Figures) -> Figures:
    return {name: first[name] + second[name] for name in first}
