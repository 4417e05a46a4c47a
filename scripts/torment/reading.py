"""Scenarios in which programs read from mounts. The cache is always a tenth of what they read."""

import contextlib
import os
import re
import signal
import time
from collections.abc import Iterator
from pathlib import Path
from random import Random

from harness.lab import Lab
from harness.mount import Mount, mounted

from . import sources
from .readers import Readers
from .sources import Source, damaged
from .tally import OTHER, Tally
from .truth import Truth

TICK = 0.02
RUN_SECONDS = 4
SAMPLE_SECONDS = 60
# What an allocator and a connection pool may keep, without there being a leak.
MEMORY_SLACK_MIB = 24
DESCRIPTOR_SLACK = 32


def ticks(source: Source, seconds: float) -> Iterator[None]:
    """The source is faulty for as long as this runs."""
    source.set_faulty(True)
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        source.tick()
        yield
        time.sleep(TICK)
    source.set_faulty(False)


def mount(
    lab: Lab, truth: Truth, url: str, cache: Path
) -> contextlib.AbstractContextManager[Mount]:
    flags = ["--store", url, "--trusted-public-key", lab.corpus.key, "--timeout", "1s"]
    return mounted(lab, cache, *flags, "--cache-size", truth.size // 10)


def recover(readers: Readers, cache: Path) -> None:
    # A stall that began before the end is still a fault.
    time.sleep(0.3)
    readers.read_everything()
    bound, deadline = readers.truth.size // 10, time.monotonic() + 5
    # Read-ahead may still be under way, and the rest is the folder's own few files.
    while (used := disk_use(cache)) > bound + (128 << 10) and time.monotonic() < deadline:
        time.sleep(0.1)
    if used > bound + (128 << 10):
        readers.tally.violation(OTHER, f"the cache takes {used} bytes, with a bound of {bound}")


def disk_use(folder: Path) -> int:
    used = 0
    for file in folder.rglob("*"):
        with contextlib.suppress(FileNotFoundError):
            used += file.stat().st_blocks * 512
    return used


def failing_source(
    kind: str, lab: Lab, truth: Truth, tally: Tally, generator: Random, seconds: float
) -> None:
    """One worker lives through it all, so that a leak shows from one stretch to the next."""
    source, cache = sources.start(kind, lab, truth, tally, generator), lab.path("cache")
    stretches = max(2, round(seconds / SAMPLE_SECONDS))
    memory: list[int] = []
    files: list[int] = []
    with mount(lab, truth, source.url, cache) as only:
        readers, worker = Readers(truth, tally, [only]), Path(f"/proc/{only.status('pid')}")
        for _ in range(stretches):
            with readers.running(16, generator):
                list(ticks(source, seconds / stretches))
            recover(readers, cache)
            if not worker.exists():
                return tally.violation(OTHER, "the worker died")
            status = (worker / "status").read_text()
            memory.append(int(re.findall(r"VmRSS:\s*(\d+)", status)[0]) >> 10)
            files.append(len(list((worker / "fd").iterdir())))
    for samples, unit in ((memory, "MiB"), (files, "fds")):
        tally.notes.append(f"{' → '.join(map(str, samples))} {unit}")
    if memory[-1] > memory[0] + MEMORY_SLACK_MIB or files[-1] > files[0] + DESCRIPTOR_SLACK:
        tally.violation(OTHER, f"the worker grew: {', '.join(tally.notes)}")
    return None


def crowd(
    kind: str, lab: Lab, truth: Truth, tally: Tally, generator: Random, seconds: float
) -> None:
    """256 readers on four mounts of one cache. Each run ends as in a power cut."""
    source, cache = sources.start(kind, lab, truth, tally, generator), lab.path("cache")
    runs = max(1, round(seconds / RUN_SECONDS))
    for run in range(runs + 1):
        with contextlib.ExitStack() as stack:
            mounts = [stack.enter_context(mount(lab, truth, source.url, cache)) for _ in range(4)]
            readers = Readers(truth, tally, mounts)
            if run == runs:
                return recover(readers, cache)
            next_kill = 0.0
            with readers.running(256, generator):
                for _ in ticks(source, seconds / runs):
                    if time.monotonic() > next_kill:
                        # `status` answers only once a worker is ready, so each dies at work.
                        os.kill(generator.choice(mounts).status("pid"), signal.SIGKILL)
                        tally.fault("worker kill")
                        next_kill = time.monotonic() + generator.uniform(0, 0.4)
                readers.kill_mounts()
                tally.fault("kill of all processes")
        damage_cache(cache, tally, generator)
    return None


def damage_cache(cache: Path, tally: Tally, generator: Random) -> None:
    # Without its `format` file, a folder is rightly refused as somebody else's.
    for file in sorted(f for f in cache.rglob("*") if f.is_file() and f.name != "format"):
        data, luck = file.read_bytes(), generator.random()
        if luck < 0.2:
            file.unlink()
            tally.fault("cache file deleted")
        elif luck < 0.8 and data:
            how, data = damaged(data, generator)
            file.write_bytes(data)
            tally.fault(f"cache file {how}")


def full_disk(
    kind: str, lab: Lab, truth: Truth, tally: Tally, generator: Random, seconds: float
) -> None:
    """Something else takes all the free space of the cache's disk, again and again."""
    source, disk = sources.start(kind, lab, truth, tally, generator), lab.folder("disk")
    lab.run("mount", "-t", "tmpfs", "-o", f"size={truth.size // 2},mode=755", "small", disk)
    lab.callback(lab.run, "umount", "--lazy", disk)
    ballast = disk / "ballast"
    with mount(lab, truth, source.url, disk / "cache") as only:
        readers = Readers(truth, tally, [only])
        with readers.running(16, generator):
            for _ in ticks(source, seconds):
                if (luck := generator.random()) < 0.1:
                    with contextlib.suppress(OSError), ballast.open("ab", buffering=0) as file:
                        while file.write(bytes(1 << 20)):
                            pass
                    tally.fault("full disk")
                elif luck < 0.25:
                    ballast.unlink(missing_ok=True)
            ballast.unlink(missing_ok=True)
        recover(readers, disk / "cache")
