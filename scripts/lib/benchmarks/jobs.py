"""These benchmarks measure short jobs on fresh machines."""

import os
import signal
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from harness.mount import mounted, prefetch
from harness.network import nginx, url
from harness.testbed import Failure, Testbed, expect

from .link import Link
from .report import Row, at_least, at_most, duration, under
from .startup import gain, source_flags, substitute, with_profiles
from .timing import medians, timed

KILLS = 20


def measure(testbed: Testbed) -> Iterator[Row]:
    """Measures `narfs run`, profiles, and the pauses of a crash and a take-over."""
    folder = testbed.corpus.folder / "cache-zstd"
    flags = source_flags(testbed, url(nginx(testbed, folder)))
    yield run_overhead(testbed, flags)
    yield pause_after_crash(testbed, flags)
    yield pause_of_take_over(testbed, flags)
    link = Link(testbed, folder, 1000)
    [nix] = medians(testbed.rounds, partial(substitute, testbed, link.url))
    ours = with_profiles(testbed, link.url)
    yield from gain(testbed, f"{link.name}, with a profile", ours, nix, at_least(5))


def run_overhead(testbed: Testbed, flags: list[str]) -> Row:
    run = [testbed.narfs, "run", "--cache-dir", testbed.path("cache"), *flags, "--"]
    expect(
        "jq under `narfs run`", testbed.run(*run, f"{testbed.corpus.env}/bin/jq", "-n", "6*7"), "42"
    )
    os.sync()
    variants = partial(timed, testbed.run, *run, "true"), partial(timed, testbed.run, "true")
    ours, bare = medians(10 * testbed.rounds, *variants)
    added = (ours - bare) * 1000
    return Row("`narfs run -- true`", added, "ms more", at_most(25), duration(ours), duration(bare))


def pause_after_crash(testbed: Testbed, flags: list[str]) -> Row:
    cache = testbed.path("cache")
    prefetch(testbed, cache, testbed.corpus.env, *flags)
    # Nothing has read these files yet, so only a live worker can give their bytes.
    files = [f for f in testbed.corpus.files.glob("*/share/doc/*/copyright") if not f.is_symlink()]
    pauses = []
    with mounted(testbed, cache, *flags) as mount:
        for reference in sorted(files)[:KILLS]:
            with (mount.point / reference.relative_to(testbed.corpus.files)).open("rb") as file:
                worker = mount.status("pid")
                start = time.perf_counter()
                os.kill(worker, signal.SIGKILL)
                contents = file.read()
                pauses.append(time.perf_counter() - start)
            expect(
                f"{reference} is the same across a kill", contents == reference.read_bytes(), True
            )
            if mount.status("pid") == worker:
                raise Failure("the worker outlived SIGKILL")
    what = f"longest pause of a read over {len(pauses)} kills of the worker"
    return Row(what, max(pauses) * 1000, "ms", under(200))


def pause_of_take_over(testbed: Testbed, flags: list[str]) -> Row:
    cache = testbed.path("cache")
    prefetch(testbed, cache, testbed.corpus.env, *flags)
    with mounted(testbed, cache, *flags) as mount, ThreadPoolExecutor(1) as pool:
        # The next narfs has to load the inode table, and the last one has much memory to give back.
        testbed.run("du", "--summarize", mount.point)
        command = [testbed.narfs, "mount", mount.point, "--take-over", "--daemon", *flags]
        take_overs = pool.submit(
            lambda: [testbed.run(*command, "--cache-dir", cache) for _ in range(KILLS)]
        )
        longest = 0.0
        while not take_overs.done():
            # The kernel cannot answer this call from its caches.
            longest = max(longest, timed(os.statvfs, mount.point))
        what = f"longest pause of a call over {len(take_overs.result())} take-overs"
    return Row(what, longest * 1000, "ms", at_most(200))
