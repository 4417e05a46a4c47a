"""Reading what is cached."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from harness.lab import Lab, expect
from harness.mount import mounted, prefetch
from harness.servers import nix_daemon
from harness.synthetic import fixture

from .report import Row, at_least, at_most, speedup, time_ratio
from .timing import medians
from .walker import Walker

WALKS = {"stat": "stat all", "head": "open and read 4 KiB of each file", "read": "read all"}
SQUASHFS = {
    "zstd": ["-comp", "zstd", "-Xcompression-level", "3"],
    "uncompressed": ["-noI", "-noD", "-noF", "-noX"],
}


def measure(lab: Lab) -> Iterator[Row]:
    """a full cache, against the native store and squashfuse"""
    native, cache = lab.corpus.files, lab.path("cache")
    source = ["--store", nix_daemon(lab, lab.corpus.root)]
    prefetch(lab, cache, lab.corpus.env, *source)
    walker = Walker(lab, native, lab.corpus.names())
    os.sync()

    with mounted(lab, cache, *source) as mount:
        stores = [mount.point, native]
        walker.walk("sum", mount.point)
        for mode, what in WALKS.items():
            ours, theirs = medians(5 * lab.rounds, *(partial(walker.walk, mode, s) for s in stores))
            yield time_ratio(what, ours, theirs, at_most(1.25))
        ratios = []
        for name in lab.corpus.workloads:
            sides = (partial(time_in_sandbox, lab, store, name) for store in stores)
            ours, theirs = medians(10 * lab.rounds, *sides)
            ratios.append(ours / theirs)
            yield time_ratio(name, ours, theirs)
        yield Row("the four, geometric mean", geometric_mean(ratios), "× the time", at_most(1.2))

    def first_read() -> float:
        with mounted(lab, cache, *source) as mount:
            return walker.walk("read", mount.point)

    squashed = [partial(first_squashfuse_read, lab, walker, image(lab, kind)) for kind in SQUASHFS]
    ours, packed, plain = medians(lab.rounds, first_read, *squashed)
    yield speedup(
        "first read of all on a new mount; squashfuse_ll, zstd", ours, packed, at_least(3)
    )
    yield speedup("the same; squashfuse_ll, uncompressed", ours, plain)


def time_in_sandbox(lab: Lab, store: Path, name: str) -> float:
    """Timed from inside, since setting up the sandbox takes longer than jq."""
    script = 'start=$EPOCHREALTIME; bash -c "$0"; echo "$start $EPOCHREALTIME"'
    command = lab.corpus.sandbox(store, script, lab.corpus.workloads[name])
    *output, start, end = lab.run(*command).split()
    expect(name, output, ["42"])
    return float(end) - float(start)


def image(lab: Lab, kind: str) -> Path:
    def build(folder: Path) -> None:
        lab.run("mksquashfs", lab.corpus.files, folder / "image", "-quiet", *SQUASHFS[kind])

    built = fixture(f"squashfs-{kind}-{Path(lab.corpus.env).name}", build) / "image"
    # narfs's cache was just written, so it is in the page cache. The image must be too.
    lab.run("cksum", built)
    return built


def first_squashfuse_read(lab: Lab, walker: Walker, squashed: Path) -> float:
    point = lab.folder("squashfs")
    with lab.server("squashfuse_ll", "-f", squashed, point, ready=point.is_mount):
        try:
            return walker.walk("read", point)
        finally:
            lab.run("fusermount3", "-uz", point)
