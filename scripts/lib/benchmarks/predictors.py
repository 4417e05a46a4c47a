"""These benchmarks show what each heuristic gains, by starting cold jobs without it."""

from collections.abc import Iterator

from harness.testbed import Testbed

from .cold import Cost, Site, mean_cost, median_costs
from .report import Row, at_least, duration, number

# These are the names that narfs takes in NARFS_INTERNAL_WITHOUT.
HEURISTICS = (
    "search-path",
    "command",
    "closure",
    "references",
    "elf",
    "small-references",
    "read-ahead",
)
# Each link has a rate in Mbit/s, a round trip in ms, and the caches that are measured on it.
LINKS = (
    (1000, 100, ("ordinary", "published")),
    (1000, 20, ("published",)),
    (100, 20, ("ordinary", "published")),
)
EVERYTHING = "everything"
# Each variant has flags and variables.
VARIANTS: dict[str, tuple[list[str], dict[str, str]]] = {
    EVERYTHING: ([], {}),
    **{f"without `{name}`": ([], {"NARFS_INTERNAL_WITHOUT": name}) for name in HEURISTICS},
    "`--prefetch off`": (["--prefetch", "off"], {}),
}


def measure(testbed: Testbed) -> Iterator[Row]:
    """Compares cold jobs that lack one heuristic, or all, with those that have everything."""
    settings = {}
    for mbit, rtt_ms, kinds in LINKS:
        site = Site(testbed, mbit, rtt_ms, kinds)
        for kind in kinds:
            settings[f"{site.link.name}, {kind}"] = mean_costs(site, kind)
    for variant in VARIANTS:
        if variant == EVERYTHING:
            continue
        rows = [
            loss(f"{variant}: {setting}", costs[variant], costs[EVERYTHING])
            for setting, costs in settings.items()
        ]
        yield from rows
        best = max(row.figure for row in rows)
        yield Row(f"{variant}: the largest of these", best, "× the time", at_least(1.05))


def mean_costs(site: Site, kind: str) -> dict[str, Cost]:
    """Returns each variant's geometric mean over the workloads."""
    names = site.testbed.corpus.workloads

    def one_round() -> dict[tuple[str, str], Cost]:
        return {
            (name, variant): site.cold_job(kind, name, *flags, env=env)
            for name in names
            for variant, (flags, env) in VARIANTS.items()
        }

    costs = median_costs(site.testbed.rounds, one_round)
    return {variant: mean_cost(costs[name, variant] for name in names) for variant in VARIANTS}


def loss(what: str, without: Cost, full: Cost) -> Row:
    unit = f"× the time, {number(without.size / full.size)} × the bytes"
    shown = duration(without.seconds), duration(full.seconds)
    return Row(what, without.seconds / full.seconds, unit, None, *shown)
