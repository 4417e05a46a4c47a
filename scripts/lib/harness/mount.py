"""This module mounts narfs and measures its processes."""

import contextlib
import json
import os
import re
import select
import time
from collections.abc import Iterator
from pathlib import Path

from .testbed import COMMAND_TIMEOUT, Failure, Testbed


class Mount:
    def __init__(self, testbed: Testbed, point: Path) -> None:
        self.testbed = testbed
        self.point = point

    def status(self, key: str) -> int:
        return int(
            json.loads(self.testbed.run(self.testbed.narfs, "status", self.point, "--json"))[key]
        )

    def pids(self) -> list[int]:
        return [self.status("supervisor_pid"), self.status("pid")]

    def peak_memory(self) -> int:
        """Returns the sum of the supervisor's and the worker's peak resident bytes."""
        return sum(map(peak_memory, self.pids()))


@contextlib.contextmanager
def mounted(
    testbed: Testbed, cache: Path, *flags: object, descriptor_limit: int | None = None
) -> Iterator[Mount]:
    limit = ["prlimit", f"--nofile={descriptor_limit}"] if descriptor_limit else []
    point = testbed.folder("mnt")
    testbed.run(*limit, testbed.narfs, "mount", point, "--daemon", "--cache-dir", cache, *flags)
    try:
        yield Mount(testbed, point)
    finally:
        testbed.run(testbed.narfs, "unmount", point, "--lazy")


def prefetch(testbed: Testbed, cache: Path, path: str, *flags: object) -> None:
    testbed.run(testbed.narfs, "prefetch", "--closure", path, "--cache-dir", cache, *flags)


def wait_for_exit(pid: int) -> None:
    with contextlib.suppress(ProcessLookupError):
        handle = os.pidfd_open(pid)
        ended, _, _ = select.select([handle], [], [], COMMAND_TIMEOUT)
        os.close(handle)
        if not ended:
            raise Failure(f"the process {pid} does not end")


def peak_memory(pid: int) -> int:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+) kB", status)[0]) * 1024


def cpu_seconds(pid: int) -> float:
    """Reads the process's CPU clock, which counts nanoseconds where /proc counts ticks."""
    return time.clock_gettime((~pid << 3) | 2)
