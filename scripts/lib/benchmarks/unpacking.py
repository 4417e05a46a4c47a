"""These benchmarks measure `narfs unpack`, and runs on the `unpack` backend."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from harness.network import nginx, url
from harness.testbed import Testbed, expect

from .link import Link
from .report import Row, at_least, at_most, size_ratio, speedup, time_ratio
from .startup import source_flags, substitute
from .timing import expect_corpus, medians, run_job, run_workload, timed


def measure(testbed: Testbed) -> Iterator[Row]:
    """Measures `narfs unpack` against Nix, and the `unpack` backend against FUSE and native."""
    folder = testbed.corpus.folder / "cache-zstd"
    near = url(nginx(testbed, folder))
    yield from warm(testbed, source_flags(testbed, near))
    yield from cold(testbed, Link(testbed, folder, 100))
    far = Link(testbed, folder, 1000)
    for where, source in [("loopback", near), (far.name, far.url)]:
        variants = partial(fill, testbed, source), partial(substitute, testbed, source)
        ours, nix = medians(testbed.rounds, *variants)
        yield speedup(f"{where}: `unpack` of the corpus; Nix", ours, nix, at_least(1.5))


def fill(testbed: Testbed, source: str) -> float:
    root, flags = testbed.path("root"), source_flags(testbed, source)
    command = [testbed.narfs, "unpack", "--to", root, *flags, testbed.corpus.env]
    env = {"XDG_CACHE_HOME": str(testbed.path("xdg"))}
    os.sync()
    seconds = timed(partial(testbed.run, *command, env=env))
    expect_corpus(testbed, root / "nix/store")
    return seconds


def cold(testbed: Testbed, link: Link) -> Iterator[Row]:
    carried = {"unpack": 0, "fuse": 0}

    def start(name: str, backend: str) -> float:
        before, flags = link.carried(), ["--backend", backend, *source_flags(testbed, link.url)]
        seconds = run_job(testbed, name, *flags, env={"XDG_CACHE_HOME": str(testbed.path("xdg"))})
        carried[backend] += (link.carried() - before) // testbed.rounds
        return seconds

    ratios = []
    for name in testbed.corpus.workloads:
        ours, fuse = medians(testbed.rounds, *(partial(start, name, it) for it in carried))
        ratios.append(ours / fuse)
        yield time_ratio(f"{link.name}, cold: {name}; FUSE", ours, fuse)
    yield Row("the four, geometric mean", geometric_mean(ratios), "× the time", at_most(1.25))
    yield size_ratio(
        "downloaded for the four; FUSE", carried["unpack"], carried["fuse"], at_most(1.2)
    )


def warm(testbed: Testbed, flags: list[str]) -> Iterator[Row]:
    part, whole = testbed.folder("root"), testbed.folder("root")
    (part / "nix").mkdir()
    testbed.run(testbed.narfs, "unpack", "--to", whole, *flags, testbed.corpus.env)
    for what, root, bound in [("part of it", part, 1.6), ("all of it", whole, 1.1)]:
        ratios = []
        for name in testbed.corpus.workloads:
            lazy = partial(run_in_container, testbed, root / "nix", name, flags)
            native = partial(timed, run_workload, testbed, root / "nix/store", name, True)
            lazy()
            os.sync()
            ours, bare = medians(7 * testbed.rounds, lazy, native)
            ratios.append(ours / bare)
            yield time_ratio(f"warm, {what} unpacked: {name}; native", ours, bare)
        yield Row("the four, geometric mean", geometric_mean(ratios), "× the time", at_most(bound))


def run_in_container(testbed: Testbed, nix: Path, name: str, flags: list[str]) -> float:
    """Times a workload in a sandbox like the native one, which also has narfs and no FUSE."""
    needed = ["/usr", "/bin", "/lib", "/lib64"]
    paths = [word for path in testbed.corpus.shell_paths() for word in ("--path", path)]
    command = [
        "bwrap", *(word for file in needed for word in ("--ro-bind-try", file, file)),
        "--bind", nix, "/nix", "--dev", "/dev", "--proc", "/proc", "--tmpfs", "/tmp",
        "--ro-bind", testbed.narfs, "/narfs", "/narfs", "run", "--pure", *flags, *paths,
        "--", "bash", "-c", testbed.corpus.workloads[name],
    ]  # fmt: skip
    return timed(lambda: expect(name, testbed.run(*command), "42"))
