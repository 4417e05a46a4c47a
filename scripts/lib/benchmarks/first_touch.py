"""These benchmarks measure what happens once: a cold job on a far cache, and a short run."""

import os
from collections.abc import Iterator
from functools import partial
from statistics import geometric_mean

from harness.mount import mounted, prefetch
from harness.network import nginx, url
from harness.testbed import Testbed, expect

from .link import Link
from .report import Row, at_most, percentage, time_ratio
from .startup import cold_starts, source_flags, with_profiles
from .timing import medians, run_job, run_workload, timed
from .warm import time_in_sandbox


def measure_far(testbed: Testbed) -> Iterator[Row]:
    """Compares cold jobs with and without a profile, 100 ms from an ordinary cache."""
    link = Link(testbed, testbed.corpus.folder / "cache-zstd", 1000, 100)
    flags = source_flags(testbed, link.url)
    for shell_shape, title in ((False, "one path on PATH"), (True, "shell shape")):
        blind = cold_starts(testbed, lambda _: flags, shell_shape)
        guided = with_profiles(testbed, link.url, shell_shape)
        for name in blind:
            yield time_ratio(f"{title}: {name}; with a profile", blind[name], guided[name])
        mean = geometric_mean(blind[name] / guided[name] for name in blind)
        yield Row(f"{title}: the four, geometric mean", mean, "× the time", at_most(1.7))

    def curl(*more: object) -> float:
        command = [testbed.narfs, "run", "--cache-dir", testbed.path("cache"), *flags, *more, "--"]
        command += [f"{testbed.corpus.paths['curl']}/bin/curl", "--version"]
        return timed(lambda: expect("curl", testbed.run(*command).split()[0], "curl"))

    curl("--record", profile := testbed.path("profile"))
    cold, profiled = medians(testbed.rounds, curl, partial(curl, "--profile", profile))
    yield time_ratio("`curl --version`; with a profile", cold, profiled, at_most(2))

    for name in testbed.corpus.workloads:
        with mounted(testbed, testbed.path("cache"), *flags) as mount:
            run_workload(testbed, mount.point, name, shell_shape=True)
            unread, total = map(mount.status, ("bytes_guessed_unread", "bytes_downloaded"))
        yield percentage(f"guessed and never read: {name}; all bytes", unread, total, at_most(10))


def measure_short(testbed: Testbed) -> Iterator[Row]:
    """Compares `narfs run` and the first `du` on a full cache with the native store."""
    corpus, cache = testbed.corpus, testbed.path("cache")
    source = source_flags(testbed, url(nginx(testbed, corpus.folder / "cache-zstd")))
    prefetch(testbed, cache, corpus.env, *source)
    with mounted(testbed, cache, *source) as mount:
        own, shared = [*source, "--cache-dir", cache], ["--mount", mount.point]
        yield from against_native(testbed, "`run` on a full cache", own, 1.5)
        yield from against_native(testbed, "`run --mount`", shared, 1.2)

    def du(store: object) -> float:
        return timed(testbed.run, "du", "-s", *(f"{store}/{name}" for name in corpus.names()))

    def first_du() -> float:
        with mounted(testbed, cache, *source) as mount:
            return du(mount.point)

    os.sync()
    ours, native = medians(3 * testbed.rounds, first_du, partial(du, corpus.files))
    yield time_ratio("first `du` of the corpus on a new mount", ours, native, at_most(3))


def against_native(testbed: Testbed, what: str, flags: list[object], most: float) -> Iterator[Row]:
    ratios, strict_ratios, files = [], [], testbed.corpus.files
    for name in testbed.corpus.workloads:
        ours, native, inside = medians(
            5 * testbed.rounds,
            partial(run_job, testbed, name, *flags),
            partial(timed, run_workload, testbed, files, name, True),
            partial(time_in_sandbox, testbed, files, name),
        )
        ratios.append(ours / native)
        strict_ratios.append(ours / inside)
        yield time_ratio(f"{what}: {name}; native, in bubblewrap", ours, native)
    yield Row(f"{what}: geometric mean", geometric_mean(ratios), "× the time", at_most(most))
    yield Row("the same, without bubblewrap's start", geometric_mean(strict_ratios), "× the time")
