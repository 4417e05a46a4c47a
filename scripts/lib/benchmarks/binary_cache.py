"""These benchmarks fetch from an ordinary binary cache."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from harness.mount import mounted
from harness.network import nginx, url
from harness.synthetic import fixture
from harness.testbed import Testbed, remove

from .link import Link
from .report import Row, at_least, at_most, speedup, time_ratio
from .startup import cold_starts, gain, source_flags, substitute
from .timing import cold_prefetch, medians, timed


def measure(testbed: Testbed) -> Iterator[Row]:
    """Compares cold fetches from a binary cache over HTTP with `nix-store -r` and `xz -d`."""
    folder = testbed.corpus.folder / "cache-zstd"
    port = nginx(testbed, folder)
    prefetch = partial(cold_prefetch, testbed, *source_flags(testbed, url(port)))
    prefetch()  # This run brings the source into the page cache.
    ours, theirs = medians(testbed.rounds, prefetch, partial(substitute, testbed, url(port)))
    yield speedup("`prefetch --closure` on loopback, zstd", ours, theirs, at_least(1.5))
    yield from over_link(testbed, Link(testbed, folder, 1000))
    yield large_xz(testbed)


def over_link(testbed: Testbed, link: Link) -> Iterator[Row]:
    [nix] = medians(testbed.rounds, partial(substitute, testbed, link.url))
    ours = cold_starts(testbed, lambda _: source_flags(testbed, link.url))
    yield from gain(testbed, link.name, ours, nix, at_least(3.5))


def large_xz(testbed: Testbed) -> Row:
    tree = testbed.corpus.files / Path(testbed.corpus.paths["gcc"]).name

    def build(folder: Path) -> None:
        # The tree is added as a new path, so that it has no references to compress.
        root = testbed.folder("store")
        added = testbed.run("nix", "store", "add-path", "--store", root, "--name", "gcc", tree)
        cache = f"file://{folder}?compression=xz&secret-key={testbed.corpus.folder}/key.sec"
        testbed.run("nix", "copy", "--from", root, "--to", cache, added)
        (folder / "path").write_text(added)

    folder = fixture(f"xz-{Path(testbed.corpus.env).name}", build)
    path, [packed] = (folder / "path").read_text(), folder.glob("nar/*.xz")
    flags = source_flags(testbed, url(nginx(testbed, folder)))

    def fetch() -> float:
        cache = testbed.path("cache")
        os.sync()
        seconds = timed(testbed.run, testbed.narfs, "prefetch", path, "--cache-dir", cache, *flags)
        with mounted(testbed, cache, *flags, "--offline") as mount:
            testbed.run("diff", "-rq", "--no-dereference", tree, mount.point / Path(path).name)
        remove(cache)
        return seconds

    alone = partial(timed, testbed.run, "sh", "-c", 'exec xz -dc "$0" >/dev/null', packed)
    ours, theirs = medians(testbed.rounds, fetch, alone)
    what = f"`prefetch` of one xz NAR of {packed.stat().st_size / 1e6:.0f} MB; `xz -d` alone"
    return time_ratio(what, ours, theirs, at_most(1.15))
