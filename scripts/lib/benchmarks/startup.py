"""The start-up gain is how much sooner a job on a fresh machine ends than with Nix."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from harness.mount import mounted
from harness.testbed import Testbed

from .report import Row, Target, speedup
from .timing import cold_start, expect_corpus, medians, run_workload, timed


def source_flags(testbed: Testbed, url: str) -> list[str]:
    return ["--store", url, "--trusted-public-key", testbed.corpus.key]


def substitute(testbed: Testbed, url: str) -> float:
    """Returns the seconds that Nix takes to fetch the whole corpus."""
    seconds, store = realise(testbed, url, [testbed.corpus.env])
    expect_corpus(testbed, store)
    return seconds


def substitute_for_job(testbed: Testbed, url: str, workload: str) -> float:
    """Returns the seconds that Nix takes to fetch only the packages that a workload needs."""
    seconds, store = realise(testbed, url, testbed.corpus.job_paths(workload))
    run_workload(testbed, store, workload, shell_shape=True)
    return seconds


def realise(testbed: Testbed, url: str, paths: list[str]) -> tuple[float, Path]:
    """Times `nix-store -r` on an empty store, and also returns that store's folder."""
    root = testbed.folder("substituted")
    command = ["nix-store", "--store", root, "-r", *paths, "--substituters", url]
    command += ["--trusted-public-keys", testbed.corpus.key]
    # Nix caches narinfos in XDG_CACHE_HOME, and a fresh machine has none.
    env = {"XDG_CACHE_HOME": str(testbed.folder("nix-cache"))}
    os.sync()
    return timed(partial(testbed.run, *command, env=env)), root / "nix/store"


def cold_starts(
    testbed: Testbed, flags: Callable[[str], list[str]], shell_shape: bool = False
) -> dict[str, float]:
    """Times each workload from an empty cache, with the flags that `flags` returns for it."""
    names = testbed.corpus.workloads
    variants = (
        partial(cold_start, testbed, name, *flags(name), shell_shape=shell_shape) for name in names
    )
    return dict(zip(names, medians(testbed.rounds, *variants), strict=True))


def with_profiles(testbed: Testbed, url: str, shell_shape: bool = False) -> dict[str, float]:
    """Times each workload from an empty cache, with a profile that an earlier run recorded."""
    profiles: dict[str, Path] = {name: testbed.path("profile") for name in testbed.corpus.workloads}
    for name, profile in profiles.items():
        with mounted(
            testbed, testbed.path("cache"), *source_flags(testbed, url), "--record", profile
        ) as mount:
            run_workload(testbed, mount.point, name, shell_shape)
    return cold_starts(
        testbed,
        lambda name: [*source_flags(testbed, url), "--profile", str(profiles[name])],
        shell_shape,
    )


def gain(
    testbed: Testbed, title: str, ours: dict[str, float], nix: float, target: Target | None
) -> Iterator[Row]:
    gains = []
    for name, seconds in ours.items():
        [native] = medians(
            testbed.rounds, partial(timed, run_workload, testbed, testbed.corpus.files, name)
        )
        gains.append((nix + native) / seconds)
        yield speedup(f"{title}: {name}", seconds, nix + native)
    yield Row(f"{title}: start-up gain", geometric_mean(gains), "× as fast", target)
