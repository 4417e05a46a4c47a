"""Whether time and memory grow faster than the work."""

import os
import time
from collections.abc import Callable, Iterator

from harness import synthetic
from harness.lab import Lab, expect, remove
from harness.mount import mounted, prefetch
from harness.servers import nix_daemon

from .report import MIB, Row, at_most, duration, number
from .timing import timed
from .walker import Walker

# The seconds and peak bytes of each thing that was measured at one size.
Costs = dict[str, tuple[float, int]]


def measure(lab: Lab) -> Iterator[Row]:
    """ten times the usual size, against the usual size"""
    yield from compare(lab, closure, 1_000, "paths")
    yield from compare(lab, full_cache, 10_000, "cached paths")
    yield from compare(lab, one_folder, 100_000, "entries")


def compare(lab: Lab, job: Callable[[Lab, int], Costs], size: int, unit: str) -> Iterator[Row]:
    usual, large = job(lab, size), job(lab, 10 * size)
    for what, (seconds, memory) in large.items():
        title, (less_time, less_memory) = f"{what}; {10 * size:,} {unit}, {size:,}", usual[what]
        shown = duration(seconds), duration(less_time)
        yield Row(title, seconds / less_time, "× the time", at_most(10), *shown)
        shown = f"{number(memory / MIB)} MiB", f"{number(less_memory / MIB)} MiB"
        yield Row(title, memory / less_memory, "× the memory", at_most(10), *shown)


def closure(lab: Lab, count: int) -> Costs:
    root, top = synthetic.many_paths(lab, count)
    cache, peak = lab.path("cache"), lab.path("peak")
    command = [lab.narfs, "prefetch", "--closure", top, "--cache-dir", cache]
    command += ["--store", nix_daemon(lab, root)]
    os.sync()
    seconds = timed(lab.run, "time", "--format=%M", "--output", peak, *command)
    with mounted(lab, cache, "--offline") as mount:
        expect("paths fetched", len(list(mount.point.iterdir())), count)
    return {"`prefetch --closure`": (seconds, int(peak.read_text()) << 10)}


def full_cache(lab: Lab, count: int) -> Costs:
    root, top = synthetic.many_paths(lab, count)
    cache, name = lab.path("cache"), synthetic.store_name("part-0")
    prefetch(lab, cache, top, "--store", nix_daemon(lab, root))
    os.sync()
    costs: Costs = {}
    start = time.perf_counter()
    with mounted(lab, cache, "--offline") as mount:
        expect("a cached file", (mount.point / name).read_text(), name)
        costs["mount and read a file"] = time.perf_counter() - start, mount.peak_memory()
        start = time.perf_counter()
        listing = lab.run("ls", "-U", mount.point)
        costs["list the root"] = time.perf_counter() - start, mount.peak_memory()
        expect("paths listed", len(listing.split()), count)
    return costs


def one_folder(lab: Lab, count: int) -> Costs:
    root, names = synthetic.many_entries(lab, paths=1, folders=1, files=count)
    walker, cache = Walker(lab, root / "nix/store", names), lab.path("cache")
    walker.walk("stat", root / "nix/store")
    with mounted(lab, cache, "--store", nix_daemon(lab, root)) as mount:
        seconds, memory = walker.walk("stat", mount.point), mount.peak_memory()
    remove(cache)
    return {"fetch and stat one folder": (seconds, memory)}
