"""This module runs cold jobs over a link, and gives their time and bytes."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean, median
from typing import TypeVar

from harness.testbed import Testbed, expect, remove

from .link import Link
from .sources import bundles, published_cache
from .startup import source_flags
from .timing import run_job, timed

KINDS = ("ordinary", "published", "bundle")

Key = TypeVar("Key")


@dataclass(frozen=True)
class Cost:
    seconds: float
    size: float


class Site:
    """A site offers the corpus in each of `kinds`, behind one link."""

    def __init__(
        self, testbed: Testbed, mbit: int, rtt_ms: int, kinds: Iterable[str] = KINDS
    ) -> None:
        self.testbed = testbed
        self.root = testbed.folder("site")
        (self.root / "ordinary").symlink_to(testbed.corpus.folder / "cache-zstd")
        makers: dict[str, Callable[[Testbed], Path]] = {
            "published": published_cache,
            "bundle": bundles,
        }
        for kind in set(kinds) - {"ordinary"}:
            (self.root / kind).symlink_to(makers[kind](testbed))
        self.link = Link(testbed, self.root, mbit, rtt_ms)

    def url(self, kind: str) -> str:
        return f"{self.link.url}/{kind}"

    def cold_job(
        self, kind: str, workload: str, *more: object, env: Mapping[str, str] | None = None
    ) -> Cost:
        """Runs a workload under `narfs run`, on an empty cache, with `more` flags."""
        flags = source_flags(self.testbed, self.url("ordinary" if kind == "bundle" else kind))
        if kind == "bundle":
            flags += ["--bundle", f"{self.url(kind)}/{workload}"]
        cache, before = self.testbed.path("cache"), self.link.carried()
        seconds = run_job(self.testbed, workload, *flags, *more, "--cache-dir", cache, env=env)
        size = self.link.carried() - before
        remove(cache)
        return Cost(seconds, size)

    def one_file(self, size: int) -> Cost:
        """Lets curl fetch `size` bytes as one file."""
        # Nothing on the link compresses, so zeros are as slow as any other bytes.
        with (self.root / "file").open("wb") as file:
            file.truncate(size)
        before = self.link.carried()
        os.sync()
        seconds = timed(
            lambda: expect("curl's bytes", self.link.curl("file", "%{size_download}"), str(size))
        )
        return Cost(seconds, self.link.carried() - before)


def median_costs(rounds: int, one_round: Callable[[], Mapping[Key, Cost]]) -> dict[Key, Cost]:
    """Repeats a round of all variants, so that changes in the machine's load affect them all."""
    samples = [one_round() for _ in range(rounds)]
    return {key: average(median, [costs[key] for costs in samples]) for key in samples[0]}


def mean_cost(costs: Iterable[Cost]) -> Cost:
    return average(geometric_mean, list(costs))


def average(of: Callable[[list[float]], float], costs: list[Cost]) -> Cost:
    return Cost(of([cost.seconds for cost in costs]), of([cost.size for cost in costs]))
