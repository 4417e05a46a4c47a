"""This benchmark compares the static binary with the usual build."""

import os
import subprocess
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from harness.network import nginx, url
from harness.testbed import SCRIPTS, Testbed

from .report import Row, at_most, time_ratio
from .startup import source_flags
from .timing import cold_prefetch, cold_start, medians, run_job


def measure(testbed: Testbed) -> Iterator[Row]:
    """Compares the binary of $NARFS_TARBALL, or else of a new tarball, with the usual build."""
    usual, static = testbed.narfs, static_binary(testbed)
    source = source_flags(testbed, url(nginx(testbed, testbed.corpus.folder / "cache-zstd")))

    def time_with(binary: Path, job: Callable[[], float]) -> float:
        testbed.narfs = binary
        return job()

    def compare(rounds: int, job: Callable[[], float]) -> list[float]:
        return medians(rounds, partial(time_with, static, job), partial(time_with, usual, job))

    ours, theirs = compare(3 * testbed.rounds, partial(cold_prefetch, testbed, *source))
    yield time_ratio("`prefetch --closure` on loopback", ours, theirs, at_most(1.05))
    full = [*source, "--cache-dir", testbed.path("cache")]
    for what, job, flags in (
        ("cold start", cold_start, source),
        ("`run` on a full cache", run_job, full),
    ):
        jobs = (partial(job, testbed, name, *flags) for name in testbed.corpus.workloads)
        times = [compare(1 + 2 * testbed.rounds, job) for job in jobs]
        mean = geometric_mean(ours / theirs for ours, theirs in times)
        yield Row(f"{what}: the four, geometric mean", mean, "× the time", at_most(1.05))


def static_binary(testbed: Testbed) -> Path:
    folder = testbed.folder("static")
    build = [SCRIPTS.parent / "packaging/build-tarball", folder]
    tarball = os.environ.get("NARFS_TARBALL") or subprocess.check_output(build, text=True).strip()
    testbed.run("tar", "--extract", "--strip-components=1", "-C", folder, "-f", tarball)
    return folder / "bin/narfs"
