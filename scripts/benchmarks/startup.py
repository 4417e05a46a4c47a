"""Start-up gain: how much sooner a job on a fresh machine ends than with Nix."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from harness.lab import Lab
from harness.mount import mounted

from .report import Row, Target, speedup
from .timing import cold_start, expect_corpus, medians, run_workload, timed


def source(lab: Lab, url: str) -> list[str]:
    return ["--store", url, "--trusted-public-key", lab.corpus.key]


def substitute(lab: Lab, url: str) -> float:
    """Seconds that `nix-store -r` takes to fetch the corpus into an empty store."""
    root = lab.folder("substituted")
    command = ["nix-store", "--store", root, "-r", lab.corpus.env, "--substituters", url]
    command += ["--trusted-public-keys", lab.corpus.key]
    # Nix remembers narinfos there, and a fresh machine has none.
    env = {"XDG_CACHE_HOME": str(lab.folder("nix-cache"))}
    os.sync()
    seconds = timed(partial(lab.run, *command, env=env))
    expect_corpus(lab, root / "nix/store")
    return seconds


def cold_starts(lab: Lab, flags: Callable[[str], list[str]]) -> dict[str, float]:
    """The seconds of each workload from an empty cache; `flags` gives a workload's flags."""
    names = lab.corpus.workloads
    sides = (partial(cold_start, lab, name, *flags(name)) for name in names)
    return dict(zip(names, medians(lab.rounds, *sides), strict=True))


def with_profiles(lab: Lab, url: str) -> dict[str, float]:
    """`cold_starts`, each with a profile that an earlier run recorded."""
    profiles: dict[str, Path] = {name: lab.path("profile") for name in lab.corpus.workloads}
    for name, profile in profiles.items():
        with mounted(lab, lab.path("cache"), *source(lab, url), "--record", profile) as mount:
            run_workload(lab, mount.point, name)
    return cold_starts(lab, lambda name: [*source(lab, url), "--profile", str(profiles[name])])


def gain(
    lab: Lab, title: str, ours: dict[str, float], nix: float, target: Target | None
) -> Iterator[Row]:
    gains = []
    for name, seconds in ours.items():
        [native] = medians(lab.rounds, partial(timed, run_workload, lab, lab.corpus.files, name))
        gains.append((nix + native) / seconds)
        yield speedup(f"{title}: {name}", seconds, nix + native)
    yield Row(f"{title}: start-up gain", geometric_mean(gains), "× as fast", target)
