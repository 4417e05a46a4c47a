"""This module times runs and checks their results."""

import os
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from harness.mount import mounted, prefetch, wait_for_exit
from harness.testbed import Testbed, expect, remove
from harness.updated import new_path


def timed(action: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - start


def medians(rounds: int, *variants: Callable[[], float]) -> list[float]:
    """Runs the variants in turn, so that changes in the machine's load affect them all."""
    samples = [[variant() for variant in variants] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*samples, strict=True)]


def run_workload(testbed: Testbed, store: Path, name: str, shell_shape: bool = False) -> None:
    command = testbed.corpus.sandbox(store, testbed.corpus.workloads[name], shell_shape=shell_shape)
    expect(name, testbed.run(*command), "42")


def run_job(
    testbed: Testbed,
    name: str,
    *flags: object,
    is_updated: bool = False,
    env: Mapping[str, str] | None = None,
) -> float:
    """Returns the seconds that a workload takes under `narfs run`, with no sandbox of its own."""
    script, paths = testbed.corpus.workloads[name], testbed.corpus.shell_paths()
    if is_updated:
        for path in testbed.corpus.paths.values():
            script = script.replace(path, new_path(path))
        paths = [new_path(path) for path in paths]
    # The workloads write to /tmp, which here is the machine's.
    scratch = testbed.folder("tmp")
    script = f"export TMPDIR={scratch}; {script.replace('/tmp/', f'{scratch}/')}"
    words = [word for path in paths for word in ("--path", path)]
    command = [testbed.narfs, "run", "--pure", *flags, *words, "--", "bash", "-c", script]
    os.sync()
    return timed(lambda: expect(name, testbed.run(*command, env=env), "42"))


def cold_start(testbed: Testbed, workload: str, *flags: object, shell_shape: bool = False) -> float:
    """Returns the seconds from `narfs mount` on an empty cache to the workload's output."""
    cache = testbed.path("cache")
    os.sync()
    start = time.perf_counter()
    with mounted(testbed, cache, *flags) as mount:
        run_workload(testbed, mount.point, workload, shell_shape)
        seconds = time.perf_counter() - start
        worker = mount.status("pid")
    # Downloads that were under way go on writing to the cache for a moment after the unmount.
    wait_for_exit(worker)
    remove(cache)
    return seconds


def cold_prefetch(testbed: Testbed, *flags: object) -> float:
    """Returns the seconds that it takes to fetch the corpus into an empty cache."""
    cache = testbed.path("cache")
    os.sync()
    seconds = timed(prefetch, testbed, cache, testbed.corpus.env, *flags)
    with mounted(testbed, cache, *flags, "--offline") as mount:
        expect_corpus(testbed, mount.point)
    remove(cache)
    return seconds


def expect_corpus(testbed: Testbed, store: Path) -> None:
    names = sorted(path.name for path in store.iterdir() if path.name != ".links")
    expect("the fetched paths", names, testbed.corpus.names())
    run_workload(testbed, store, "jq")
