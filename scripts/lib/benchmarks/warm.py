"""These benchmarks read paths that are already cached."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from harness.mount import mounted, prefetch
from harness.servers import nix_daemon
from harness.synthetic import fixture
from harness.testbed import Testbed, expect

from .report import Row, at_least, at_most, speedup, time_ratio
from .timing import medians
from .walker import Walker

WALKS = {"stat": "stat all", "head": "open and read 4 KiB of each file", "read": "read all"}
SQUASHFS = {
    "zstd": ["-comp", "zstd", "-Xcompression-level", "3"],
    "uncompressed": ["-noI", "-noD", "-noF", "-noX"],
}


def measure(testbed: Testbed) -> Iterator[Row]:
    """Compares a full cache with the native store and squashfuse."""
    native, cache = testbed.corpus.files, testbed.path("cache")
    source = ["--store", nix_daemon(testbed, testbed.corpus.root)]
    prefetch(testbed, cache, testbed.corpus.env, *source)
    walker = Walker(testbed, native, testbed.corpus.names())
    os.sync()

    with mounted(testbed, cache, *source) as mount:
        stores = [mount.point, native]
        walker.walk("sum", mount.point)
        for mode, what in WALKS.items():
            ours, theirs = medians(
                5 * testbed.rounds, *(partial(walker.walk, mode, s) for s in stores)
            )
            yield time_ratio(what, ours, theirs, at_most(1.25))
        ratios = []
        for name in testbed.corpus.workloads:
            variants = (partial(time_in_sandbox, testbed, store, name) for store in stores)
            ours, theirs = medians(10 * testbed.rounds, *variants)
            ratios.append(ours / theirs)
            yield time_ratio(name, ours, theirs)
        yield Row("the four, geometric mean", geometric_mean(ratios), "× the time", at_most(1.2))

    def first_read() -> float:
        with mounted(testbed, cache, *source) as mount:
            return walker.walk("read", mount.point)

    squashed = [
        partial(first_squashfuse_read, testbed, walker, image(testbed, kind)) for kind in SQUASHFS
    ]
    ours, packed, plain = medians(testbed.rounds, first_read, *squashed)
    yield speedup(
        "first read of all on a new mount; squashfuse_ll, zstd", ours, packed, at_least(3)
    )
    yield speedup("the same; squashfuse_ll, uncompressed", ours, plain)


def time_in_sandbox(testbed: Testbed, store: Path, name: str) -> float:
    """Times a workload inside the sandbox, since setting the sandbox up takes longer than jq."""
    script = 'start=$EPOCHREALTIME; bash -c "$0"; echo "$start $EPOCHREALTIME"'
    command = testbed.corpus.sandbox(store, script, testbed.corpus.workloads[name])
    *output, start, end = testbed.run(*command).split()
    expect(name, output, ["42"])
    return float(end) - float(start)


def image(testbed: Testbed, kind: str) -> Path:
    def build(folder: Path) -> None:
        testbed.run("mksquashfs", testbed.corpus.files, folder / "image", "-quiet", *SQUASHFS[kind])

    built = fixture(f"squashfs-{kind}-{Path(testbed.corpus.env).name}", build) / "image"
    # narfs's cache was just written, so it is in the page cache. The image must be too.
    testbed.run("cksum", built)
    return built


def first_squashfuse_read(testbed: Testbed, walker: Walker, squashed: Path) -> float:
    point = testbed.folder("squashfs")
    with testbed.server("squashfuse_ll", "-f", squashed, point, ready=point.is_mount):
        try:
            return walker.walk("read", point)
        finally:
            testbed.run("fusermount3", "-uz", point)
