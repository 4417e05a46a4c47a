"""These benchmarks show whether time and memory grow faster than the work."""

import os
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from harness import synthetic
from harness.mount import mounted, prefetch
from harness.servers import nix_daemon
from harness.testbed import Testbed, expect, remove

from .report import MIB, Row, at_most, number, time_ratio
from .timing import timed
from .walker import Walker

# This type maps each measurement at one size to its seconds and narfs's peak bytes.
Costs = dict[str, tuple[float, int | None]]


def measure(testbed: Testbed) -> Iterator[Row]:
    """Compares ten times the usual size with the usual size."""
    yield from compare(testbed, closure, 1_000, "paths")
    yield from compare(testbed, full_cache, 10_000, "cached paths")
    yield from compare(testbed, one_folder, 100_000, "entries")


def measure_large_folder(testbed: Testbed) -> Iterator[Row]:
    """Compares a fetch and stat of 1,000,000 entries with a native stat."""
    for source, title in ((nix_daemon, "a daemon"), (zstd_cache, "a binary cache")):
        job = one_folder(testbed, 1_000_000, source)
        runs = [[seconds for seconds, _ in job().values()] for _ in range(testbed.rounds)]
        ours, native = map(statistics.median, zip(*runs, strict=True))
        what = f"fetch from {title} and stat 1,000,000 entries; native stat"
        yield time_ratio(what, ours, native, at_most(5))


def zstd_cache(testbed: Testbed, root: Path) -> str:
    def build(folder: Path) -> None:
        to = f"file://{folder}?compression=zstd"
        testbed.run("nix", "copy", "--from", root, "--to", to, "--all")

    return f"file://{synthetic.fixture(f'{root.name}-zstd', build)}?trusted=true"


def compare(
    testbed: Testbed, prepare: Callable[[Testbed, int], Callable[[], Costs]], size: int, unit: str
) -> Iterator[Row]:
    jobs = prepare(testbed, size), prepare(testbed, 10 * size)
    usual, large = zip(*([job() for job in jobs] for _ in range(testbed.rounds)), strict=True)
    for what, (_, is_ours) in large[0].items():
        title = f"{what}; {10 * size:,} {unit}, {size:,}"
        more, less = (statistics.median(run[what][0] for run in runs) for runs in (large, usual))
        yield time_ratio(title, more, less, at_most(10) if is_ours else None)
        if is_ours:
            more, less = (max(run[what][1] or 0 for run in runs) for runs in (large, usual))
            shown = f"{number(more / MIB)} MiB", f"{number(less / MIB)} MiB"
            yield Row(title, more / less, "× the memory", at_most(10), *shown)


def closure(testbed: Testbed, count: int) -> Callable[[], Costs]:
    root, top = synthetic.many_paths(testbed, count)
    daemon = nix_daemon(testbed, root)

    def job() -> Costs:
        cache, peak = testbed.path("cache"), testbed.path("peak")
        command = [
            testbed.narfs,
            "prefetch",
            "--closure",
            top,
            "--cache-dir",
            cache,
            "--store",
            daemon,
        ]
        os.sync()
        seconds = timed(testbed.run, "time", "--format=%M", "--output", peak, *command)
        with mounted(testbed, cache, "--offline") as mount:
            expect("paths fetched", len(list(mount.point.iterdir())), count)
        return {"`prefetch --closure`": (seconds, int(peak.read_text()) << 10)}

    return job


def full_cache(testbed: Testbed, count: int) -> Callable[[], Costs]:
    root, top = synthetic.many_paths(testbed, count)
    cache, name = testbed.path("cache"), synthetic.store_name("part-0")
    prefetch(testbed, cache, top, "--store", nix_daemon(testbed, root))

    def job() -> Costs:
        os.sync()
        costs: Costs = {}
        start = time.perf_counter()
        with mounted(testbed, cache, "--offline") as mount:
            expect("a cached file", (mount.point / name).read_text(), name)
            costs["mount and read a file"] = time.perf_counter() - start, mount.peak_memory()
            start = time.perf_counter()
            listing = testbed.run("ls", "-U", mount.point)
            costs["list the root"] = time.perf_counter() - start, mount.peak_memory()
            expect("paths listed", len(listing.split()), count)
        native = timed(testbed.run, "find", cache / "paths", "-size", "0")
        return costs | {"no narfs: `find` over the cache folder": (native, None)}

    return job


def one_folder(
    testbed: Testbed, count: int, source: Callable[[Testbed, Path], str] = nix_daemon
) -> Callable[[], Costs]:
    root, names = synthetic.many_entries(testbed, paths=1, folders=1, files=count)
    files, store = root / "nix/store", source(testbed, root)
    walker = Walker(testbed, files, names)
    walker.walk("stat", files)

    def job() -> Costs:
        with mounted(testbed, cache := testbed.path("cache"), "--store", store) as mount:
            ours = walker.walk("stat", mount.point), mount.peak_memory()
        remove(cache)
        native = walker.walk("stat", files), None
        return {"fetch and stat one folder": ours, "no narfs: stat that folder": native}

    return job
