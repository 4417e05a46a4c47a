"""Fetching from an ordinary binary cache."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from harness.lab import Lab, remove
from harness.mount import mounted
from harness.network import SlowLink, nginx, url
from harness.synthetic import fixture

from .report import Row, at_least, at_most, speedup, time_ratio
from .startup import cold_starts, gain, source, substitute
from .timing import cold_prefetch, medians, timed


def measure(lab: Lab) -> Iterator[Row]:
    """an empty cache and a binary cache over HTTP, against `nix-store -r` and `xz -d`"""
    port = nginx(lab, lab.corpus.folder / "cache-zstd")
    prefetch = partial(cold_prefetch, lab, *source(lab, url(port)))
    prefetch()  # brings the source into the page cache for both
    ours, theirs = medians(lab.rounds, prefetch, partial(substitute, lab, url(port)))
    yield speedup("`prefetch --closure` on loopback, zstd", ours, theirs, at_least(1.5))
    # At 100 Mbit/s the link alone sets Nix's time, so one run tells it.
    yield from over_link(lab, SlowLink(lab, port, 1000), lab.rounds, 3.5)
    yield from over_link(lab, SlowLink(lab, port, 100), 1, 6.5)
    yield large_xz(lab)


def over_link(lab: Lab, link: SlowLink, nix_rounds: int, target: float) -> Iterator[Row]:
    [nix] = medians(nix_rounds, partial(substitute, lab, link.url))
    ours = cold_starts(lab, lambda _: source(lab, link.url))
    yield from gain(lab, link.name, ours, nix, at_least(target))


def large_xz(lab: Lab) -> Row:
    tree = lab.corpus.files / Path(lab.corpus.paths["gcc"]).name

    def build(folder: Path) -> None:
        # Added anew, it has no references that would need compressing too.
        root = lab.folder("store")
        added = lab.run("nix", "store", "add-path", "--store", root, "--name", "gcc", tree)
        cache = f"file://{folder}?compression=xz&secret-key={lab.corpus.folder}/key.sec"
        lab.run("nix", "copy", "--from", root, "--to", cache, added)
        (folder / "path").write_text(added)

    folder = fixture(f"xz-{Path(lab.corpus.env).name}", build)
    path, [packed] = (folder / "path").read_text(), folder.glob("nar/*.xz")
    flags = source(lab, url(nginx(lab, folder)))

    def fetch() -> float:
        cache = lab.path("cache")
        os.sync()
        seconds = timed(lab.run, lab.narfs, "prefetch", path, "--cache-dir", cache, *flags)
        with mounted(lab, cache, *flags, "--offline") as mount:
            lab.run("diff", "-rq", "--no-dereference", tree, mount.point / Path(path).name)
        remove(cache)
        return seconds

    alone = partial(timed, lab.run, "sh", "-c", 'exec xz -dc "$0" >/dev/null', packed)
    ours, theirs = medians(lab.rounds, fetch, alone)
    what = f"`prefetch` of one xz NAR of {packed.stat().st_size / 1e6:.0f} MB; `xz -d` alone"
    return time_ratio(what, ours, theirs, at_most(1.15))
