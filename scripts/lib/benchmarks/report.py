"""This module formats figures and their targets as tables."""

import itertools
import operator
import os
import platform
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

MIB = 1 << 20
RELATIONS = {"at most": operator.le, "at least": operator.ge, "under": operator.lt}


@dataclass(frozen=True)
class Target:
    relation: str
    bound: float


def at_most(bound: float) -> Target:
    return Target("at most", bound)


def at_least(bound: float) -> Target:
    return Target("at least", bound)


def under(bound: float) -> Target:
    return Target("under", bound)


@dataclass(frozen=True)
class Row:
    what: str
    figure: float
    unit: str
    target: Target | None = None
    narfs: str = ""
    baseline: str = ""

    def __str__(self) -> str:
        goal = verdict = ""
        if self.target:
            goal = f"{self.target.relation} {self.target.bound:g}"
            met = RELATIONS[self.target.relation](self.figure, self.target.bound)
            verdict = "met" if met else "**missed**"
        figure = f"{number(self.figure)} {self.unit}"
        return f"| {' | '.join([self.what, self.narfs, self.baseline, figure, goal, verdict])} |"


def number(value: float) -> str:
    return f"{value:,.{2 if abs(value) < 10 else 1 if abs(value) < 100 else 0}f}"


def duration(seconds: float) -> str:
    return f"{number(seconds * 1000)} ms" if seconds < 1 else f"{number(seconds)} s"


def time_ratio(what: str, ours: float, theirs: float, target: Target | None = None) -> Row:
    return Row(what, ours / theirs, "× the time", target, duration(ours), duration(theirs))


def speedup(what: str, ours: float, theirs: float, target: Target | None = None) -> Row:
    return Row(what, theirs / ours, "× as fast", target, duration(ours), duration(theirs))


def size_ratio(what: str, ours: float, theirs: float, target: Target | None = None) -> Row:
    return Row(what, ours / theirs, "× the bytes", target, megabytes(ours), megabytes(theirs))


def percentage(what: str, part: int, whole: int, target: Target | None) -> Row:
    return Row(what, 100 * part / whole, "%", target, megabytes(part), megabytes(whole))


def megabytes(count: float) -> str:
    return f"{count / 1e6:.1f} MB"


def machine() -> str:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cpu = models[0] if models else platform.machine()
    kernel = platform.release().partition("-")[0]
    # Links inherit this choice, and it shapes every download's first round trips.
    tcp = Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip()
    return f"{len(os.sched_getaffinity(0))} CPUs ({cpu}), Linux {kernel}, TCP with {tcp}"


def table(title: str, rows: Iterable[Row]) -> str:
    """Prints each row as it comes, and returns all that it printed."""
    head = f"\n### {title}\n\n| | narfs | baseline | figure | target | |\n|---|--:|--:|---|---|---|"
    lines = []
    for line in itertools.chain([head], rows):
        print(line, flush=True)
        lines.append(f"{line}\n")
    return "".join(lines)
