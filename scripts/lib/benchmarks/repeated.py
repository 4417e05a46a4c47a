"""These benchmarks run a job again: from a bundle, and after an update. All use the shell shape."""

import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from harness.network import nginx, url
from harness.testbed import Testbed
from harness.updated import updated_cache

from .link import Link
from .report import Row, at_most, percentage, time_ratio
from .sources import bundles
from .startup import source_flags
from .timing import medians, run_job


def measure_bundles(testbed: Testbed) -> Iterator[Row]:
    """Measures the size of bundles, and offline jobs that start from one."""
    site, full = bundles(testbed), testbed.path("cache")
    source = source_flags(testbed, url(nginx(testbed, testbed.corpus.folder / "cache-zstd")))
    size = sum((site / name).stat().st_size for name in testbed.corpus.workloads)
    yield Row("the bundles of the four workloads together", size / 1e6, "MB", at_most(30))

    def from_bundle(name: str) -> float:
        flags = [*source, "--offline", "--bundle", site / name]
        return run_job(testbed, name, *flags, "--cache-dir", testbed.path("cache"))

    ratios = []
    for name in testbed.corpus.workloads:
        cached = partial(run_job, testbed, name, *source, "--cache-dir", full)
        cached()  # This run fills the cache.
        bundled, warm = medians(5 * testbed.rounds, partial(from_bundle, name), cached)
        ratios.append(bundled / warm)
        yield time_ratio(f"`run --offline --bundle`: {name}; `run` on a full cache", bundled, warm)
    yield Row("the four, geometric mean", geometric_mean(ratios), "× the time", at_most(1.3))


def measure_updates(testbed: Testbed) -> Iterator[Row]:
    """Measures jobs after an update that has changed every store hash."""
    link = Link(testbed, updated_cache(testbed, changes_contents=False), 100)
    source = source_flags(testbed, link.url)
    earlier = {
        name: (testbed.path("cache"), testbed.path("profile")) for name in testbed.corpus.workloads
    }
    for name, (cache, profile) in earlier.items():
        run_job(testbed, name, *source, "--cache-dir", cache, "--record", profile)

    def downloaded(name: str, *flags: object, cache: Path | None = None) -> int:
        before = link.carried()
        folder = copy_of(testbed, cache) if cache else testbed.path("cache")
        run_job(testbed, name, *source, *flags, "--cache-dir", folder, is_updated=True)
        return link.carried() - before

    cold = {name: downloaded(name) for name in earlier}
    reused = {name: downloaded(name, cache=cache) for name, (cache, _) in earlier.items()}
    for name in earlier:
        yield percentage(
            f"downloaded with the old cache: {name}; a cold start", reused[name], cold[name], None
        )
    yield percentage("the four together", sum(reused.values()), sum(cold.values()), at_most(2))
    hinted = sum(downloaded(name, "--profile", profile) for name, (_, profile) in earlier.items())
    what = "downloaded for the four with only the old profile; a cold start"
    yield percentage(what, hinted, sum(cold.values()), at_most(110))

    changed = updated_cache(testbed, changes_contents=True)
    for mbit in (100, 1000):
        yield wrong_guesses(
            testbed, Link(testbed, changed, mbit), {n: it[0] for n, it in earlier.items()}
        )


def wrong_guesses(testbed: Testbed, link: Link, old_caches: dict[str, Path]) -> Row:
    def start(name: str, old: Path | None) -> float:
        cache = copy_of(testbed, old) if old else testbed.folder("cache")
        flags = [*source_flags(testbed, link.url), "--cache-dir", cache]
        return run_job(testbed, name, *flags, is_updated=True)

    ratios = []
    for name, old in old_caches.items():
        guessing, cold = medians(
            testbed.rounds, partial(start, name, old), partial(start, name, None)
        )
        ratios.append(guessing / cold)
    what = f"{link.name}: the four, when no guess is right; a cold start"
    return Row(what, geometric_mean(ratios), "× the time", at_most(1.1))


def copy_of(testbed: Testbed, cache: Path) -> Path:
    return Path(shutil.copytree(cache, testbed.path("cache")))
