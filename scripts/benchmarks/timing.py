"""Timed runs whose results are checked."""

import os
import statistics
import time
from collections.abc import Callable
from pathlib import Path

from harness.lab import Lab, expect, remove
from harness.mount import mounted, prefetch


def timed(action: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - start


def medians(rounds: int, *sides: Callable[[], float]) -> list[float]:
    """Runs the sides in turn, so that a slow spell of the machine hits them all."""
    samples = [[side() for side in sides] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*samples, strict=True)]


def run_workload(lab: Lab, store: Path, name: str) -> None:
    expect(name, lab.run(*lab.corpus.sandbox(store, lab.corpus.workloads[name])), "42")


def cold_start(lab: Lab, workload: str, *flags: object) -> float:
    """Seconds from `narfs mount` on an empty cache to the workload's output."""
    cache = lab.path("cache")
    os.sync()
    start = time.perf_counter()
    with mounted(lab, cache, *flags) as mount:
        run_workload(lab, mount.point, workload)
        seconds = time.perf_counter() - start
    remove(cache)
    return seconds


def cold_prefetch(lab: Lab, *flags: object) -> float:
    """Seconds to fetch the corpus into an empty cache."""
    cache = lab.path("cache")
    os.sync()
    seconds = timed(prefetch, lab, cache, lab.corpus.env, *flags)
    with mounted(lab, cache, *flags, "--offline") as mount:
        expect_corpus(lab, mount.point)
    remove(cache)
    return seconds


def expect_corpus(lab: Lab, store: Path) -> None:
    names = sorted(path.name for path in store.iterdir() if path.name != ".links")
    expect("the fetched paths", names, lab.corpus.names())
    run_workload(lab, store, "jq")
