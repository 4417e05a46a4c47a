"""A narfs mount, and what its processes cost."""

import contextlib
import json
import re
import time
from collections.abc import Iterator
from pathlib import Path

from .lab import Lab


class Mount:
    def __init__(self, lab: Lab, point: Path) -> None:
        self.lab = lab
        self.point = point

    def status(self, key: str) -> int:
        return int(json.loads(self.lab.run(self.lab.narfs, "status", self.point, "--json"))[key])

    def pids(self) -> list[int]:
        return [self.status("supervisor_pid"), self.status("pid")]

    def peak_memory(self) -> int:
        """The peak resident bytes of supervisor and worker, added up."""
        return sum(map(peak_memory, self.pids()))


@contextlib.contextmanager
def mounted(lab: Lab, cache: Path, *flags: object) -> Iterator[Mount]:
    point = lab.folder("mnt")
    lab.run(lab.narfs, "mount", point, "--daemon", "--cache-dir", cache, *flags)
    try:
        yield Mount(lab, point)
    finally:
        lab.run(lab.narfs, "unmount", point, "--lazy")


def prefetch(lab: Lab, cache: Path, path: str, *flags: object) -> None:
    lab.run(lab.narfs, "prefetch", "--closure", path, "--cache-dir", cache, *flags)


def peak_memory(pid: int) -> int:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+) kB", status)[0]) * 1024


def cpu_seconds(pid: int) -> float:
    """From the process's CPU clock, which counts nanoseconds where /proc counts ticks."""
    return time.clock_gettime((~pid << 3) | 2)
