"""These benchmarks measure the resources that a mount uses."""

import os
import time
from collections.abc import Iterator
from pathlib import Path

from harness import synthetic
from harness.mount import Mount, cpu_seconds, mounted, prefetch
from harness.servers import nix_daemon
from harness.testbed import Testbed, expect, remove

from .report import MIB, Row, under
from .timing import medians
from .walker import Walker

IDLE_SECONDS = 5


def measure(testbed: Testbed) -> Iterator[Row]:
    """Measures start-up time, memory and idle CPU."""
    yield mount_ready(testbed, 10_000)
    yield big_fetch(testbed, 5 << 30)
    root, names = synthetic.many_entries(testbed, paths=100, folders=100, files=99)
    walker = Walker(testbed, root / "nix/store", names)
    with mounted(testbed, testbed.path("cache"), "--store", nix_daemon(testbed, root)) as mount:
        walker.walk("stat", mount.point)
        what = f"peak memory after fetching and walking {walker.expected['stat'][0]:,} entries"
        yield Row(what, mount.peak_memory() / MIB, "MiB", under(150))
        yield idle(mount)


def mount_ready(testbed: Testbed, count: int) -> Row:
    root, top = synthetic.many_paths(testbed, count)
    cache, source = testbed.path("cache"), ["--store", nix_daemon(testbed, root)]
    prefetch(testbed, cache, top, *source)
    name = synthetic.store_name("part-0")
    os.sync()

    def once() -> float:
        start = time.perf_counter()
        with mounted(testbed, cache, *source) as mount:
            contents = (mount.point / name).read_text()
            seconds = time.perf_counter() - start
            expect("a cached file", contents, name)
            expect("paths fetched again", mount.status("paths_fetched"), 0)
            expect("paths listed", len(list(mount.point.iterdir())), count)
        return seconds

    [seconds] = medians(3 * testbed.rounds, once)
    return Row(f"mount and read a file, {count:,} paths cached", seconds * 1000, "ms", under(100))


def big_fetch(testbed: Testbed, size: int) -> Row:
    root, path = synthetic.big_file(testbed, size)
    cache = testbed.path("cache")
    with mounted(testbed, cache, "--store", nix_daemon(testbed, root)) as mount:
        with (mount.point / Path(path).name).open("rb") as file:
            file.seek(size - len(synthetic.END_MARK))
            expect("the end of the big file", file.read(), synthetic.END_MARK)
        peak = mount.peak_memory()
    remove(cache)
    return Row(f"peak memory while fetching a {size >> 30} GiB NAR", peak / MIB, "MiB", under(64))


def idle(mount: Mount) -> Row:
    pids = mount.pids()
    time.sleep(1)  # The last request needs time to end.
    before = sum(map(cpu_seconds, pids))
    time.sleep(IDLE_SECONDS)
    used = sum(map(cpu_seconds, pids)) - before
    return Row(f"CPU time in {IDLE_SECONDS} idle seconds after that", used * 1000, "ms", under(1))
