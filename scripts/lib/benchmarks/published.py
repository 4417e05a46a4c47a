"""These benchmarks compare caches that `narfs publish` wrote with ordinary ones."""

import os
import random
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from harness import synthetic
from harness.mount import mounted
from harness.servers import nix_daemon
from harness.testbed import Testbed, expect, remove

from .link import Link
from .report import MIB, Row, at_least, at_most, percentage, speedup, time_ratio, under
from .sources import publish, published_cache
from .startup import gain, source_flags, substitute, with_profiles
from .timing import medians, run_workload, timed
from .traffic import downloaded, size_of
from .walker import Walker


def measure_writing(testbed: Testbed) -> Iterator[Row]:
    """Measures `narfs publish`, and the bytes that its readers download."""
    corpus, daemon = testbed.corpus, nix_daemon(testbed, testbed.corpus.root)
    written: dict[str, Path] = {}

    def by_narfs() -> float:
        written["narfs"] = testbed.folder("published")
        os.sync()
        return timed(publish, testbed, daemon, corpus.env, written["narfs"])

    def by_nix() -> float:
        written["nix"] = testbed.folder("plain")
        to = f"file://{written['nix']}?compression=zstd&secret-key={corpus.folder}/key.sec"
        env = {"XDG_CACHE_HOME": str(testbed.folder("nix-cache"))}
        os.sync()
        command = ["nix", "copy", "--from", corpus.root, "--to", to, corpus.env]
        return timed(partial(testbed.run, *command, env=env))

    ours, theirs = medians(testbed.rounds, by_narfs, by_nix)
    trust = ["--sigs-needed", 1, "--trusted-public-keys", corpus.key]
    testbed.run(
        "nix", "store", "verify", "--store", f"file://{written['narfs']}", *trust, "-r", corpus.env
    )
    yield speedup("`publish`; `nix copy --to` with zstd", ours, theirs, at_least(1))
    size, plain_size = (size_of(written[tool]) for tool in ("narfs", "nix"))
    yield percentage("size of the cache", size, plain_size, at_most(110))

    # What is read ahead depends on the link, so two link speeds are shown.
    for mbit in (100, 1000):
        links = [Link(testbed, written[tool], mbit) for tool in ("narfs", "nix")]
        for name in ("git", "gcc"):
            job = partial(run_workload, testbed, name=name)
            part, whole = (downloaded(testbed, link, job) for link in links)
            target = at_most(35) if mbit == 100 else None
            yield percentage(f"{links[0].name}: downloaded for {name}", part, whole, target)
    link = Link(testbed, written["narfs"], 100)
    listing = downloaded(
        testbed, link, partial(Walker(testbed, corpus.files, corpus.names()).walk, "stat")
    )
    yield percentage(f"{link.name}: downloaded to stat all; the cache", listing, size, at_most(3))
    yield middle_of_big_file(testbed, 2 << 30)


def measure_reading(testbed: Testbed) -> Iterator[Row]:
    """Measures a published cache: cold jobs with a profile, and a read of every file."""
    folders = [published_cache(testbed), testbed.corpus.folder / "cache-zstd"]

    link, plain = (Link(testbed, folder, 100) for folder in folders)
    # The link alone sets Nix's time, so one run is enough.
    nix = substitute(testbed, plain.url)
    profiled = with_profiles(testbed, link.url)
    yield from gain(testbed, f"{link.name}, with a profile", profiled, nix, at_least(17))

    link, plain = (Link(testbed, folder, 1000) for folder in folders)
    walker = Walker(testbed, testbed.corpus.files, testbed.corpus.names())

    def read_all(link: Link) -> float:
        os.sync()
        with mounted(
            testbed, cache := testbed.path("cache"), *source_flags(testbed, link.url)
        ) as mount:
            seconds = walker.walk("sum", mount.point)
        remove(cache)
        return seconds

    ours, theirs = medians(testbed.rounds, partial(read_all, link), partial(read_all, plain))
    yield time_ratio(f"{link.name}: read every file; plain cache", ours, theirs, at_most(1.05))


def middle_of_big_file(testbed: Testbed, size: int) -> Row:
    def make(path: Path) -> None:
        # Zeros would compress to nothing, so that even a full download would be small.
        generator = random.Random(0)
        with path.open("wb") as file:
            for _ in range(size // MIB):
                file.write(generator.randbytes(MIB))

    root = synthetic.store(testbed, f"noise-{size}", ["noise"], make)
    folder = testbed.folder("published")
    publish(testbed, nix_daemon(testbed, root), synthetic.store_path("noise"), folder)

    def middle(store: Path) -> bytes:
        with (store / synthetic.store_name("noise")).open("rb", buffering=0) as file:
            return os.pread(file.fileno(), 4096, size // 2)

    def read(store: Path) -> None:
        expect("the middle of the file", middle(store), middle(root / "nix/store"))

    link = Link(testbed, folder, 100)
    what = f"{link.name}: downloaded for 4 KiB from the middle of a {size >> 30} GiB file"
    return Row(what, downloaded(testbed, link, read) / 1e6, "MB", under(2))
