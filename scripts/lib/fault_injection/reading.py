"""In these scenarios, programs read from mounts whose cache holds a tenth of the store."""

import contextlib
import os
import re
import signal
import time
from collections.abc import Iterator
from pathlib import Path
from random import Random

from harness.mount import Mount, mounted
from harness.testbed import Testbed

from . import sources
from .readers import Readers
from .reference import ReferenceStore, mixed_store
from .sources import Source, damaged
from .tally import OTHER, Tally

TICK_SECONDS = 0.02
RUN_SECONDS = 4
SAMPLE_SECONDS = 60
# An allocator and a connection pool may keep this much without leaking.
MEMORY_SLACK_MIB = 24
DESCRIPTOR_SLACK = 32
# Idle connections stay open, so they are held to the most queries and downloads at once.
MAX_SOCKETS = 64 + 96


def fault_ticks(source: Source, seconds: float) -> Iterator[None]:
    """Makes the source faulty for `seconds`, and yields once per tick."""
    source.set_faulty(True)
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        source.tick()
        yield
        time.sleep(TICK_SECONDS)
    source.set_faulty(False)


def mount_small_cache(
    testbed: Testbed, reference: ReferenceStore, url: str, cache: Path
) -> contextlib.AbstractContextManager[Mount]:
    flags = ["--store", url, "--trusted-public-key", testbed.corpus.key, "--timeout", "1s"]
    return mounted(testbed, cache, *flags, "--cache-size", reference.size // 10)


def check_recovery(readers: Readers, cache: Path) -> None:
    # A stall that began just before the faults ended may still be under way.
    time.sleep(0.3)
    readers.read_everything()
    # A path that was fetched again counts as in use for twice the gap between its uses.
    now = time.monotonic()
    bound, deadline = readers.reference.size // 10, now + 10 + 2 * (now - readers.began)
    # The 128 KiB allow for the folder's metadata.
    while (used := disk_use(cache)) > bound + (128 << 10) and time.monotonic() < deadline:
        time.sleep(0.1)
    if used > bound + (128 << 10):
        readers.tally.violation(OTHER, f"the cache takes {used} bytes, with a bound of {bound}")


def force_a_fetch(cache: Path, generator: Random) -> None:
    """Empties one entry. A path in use is not evicted, so the source would soon be left alone."""
    if entries := sorted((cache / "paths").iterdir()):
        with contextlib.suppress(FileNotFoundError):
            os.truncate(generator.choice(entries), 0)


def disk_use(folder: Path) -> int:
    used = 0
    for file in folder.rglob("*"):
        with contextlib.suppress(FileNotFoundError):
            used += file.stat().st_blocks * 512
    return used


def failing_source(
    kind: str, testbed: Testbed, tally: Tally, generator: Random, seconds: float
) -> None:
    """One worker serves the whole row, so that a leak shows from one interval to the next."""
    reference = mixed_store(testbed)
    source, cache = sources.start(kind, testbed, reference, tally, generator), testbed.path("cache")
    intervals = max(2, round(seconds / SAMPLE_SECONDS))
    memory: list[int] = []
    descriptors: list[int] = []
    with mount_small_cache(testbed, reference, source.url, cache) as mount:
        readers, worker = Readers(reference, tally, [mount]), Path(f"/proc/{mount.status('pid')}")
        for _ in range(intervals):
            with readers.running(16, generator):
                for _ in fault_ticks(source, seconds / intervals):
                    force_a_fetch(cache, generator)
            check_recovery(readers, cache)
            if not worker.exists():
                return tally.violation(OTHER, "the worker died")
            status = (worker / "status").read_text()
            memory.append(int(re.findall(r"VmRSS:\s*(\d+)", status)[0]) >> 10)
            files, sockets = count_descriptors(worker)
            descriptors.append(files)
            if sockets > MAX_SOCKETS:
                tally.violation(OTHER, f"the worker has {sockets} sockets")
    for samples, unit in ((memory, "MiB"), (descriptors, "fds")):
        tally.notes.append(f"{' → '.join(map(str, samples))} {unit}")
    if (
        memory[-1] > memory[0] + MEMORY_SLACK_MIB
        or descriptors[-1] > descriptors[0] + DESCRIPTOR_SLACK
    ):
        tally.violation(OTHER, f"the worker grew: {', '.join(tally.notes)}")
    return None


def shared_cache(
    kind: str, testbed: Testbed, tally: Tally, generator: Random, seconds: float
) -> None:
    """256 readers use four mounts of one cache. Each run ends in kills and damaged files."""
    reference = mixed_store(testbed)
    source, cache = sources.start(kind, testbed, reference, tally, generator), testbed.path("cache")
    runs = max(1, round(seconds / RUN_SECONDS))
    for run in range(runs + 1):
        with contextlib.ExitStack() as stack:
            mounts = [
                stack.enter_context(mount_small_cache(testbed, reference, source.url, cache))
                for _ in range(4)
            ]
            readers = Readers(reference, tally, mounts)
            if run == runs:
                return check_recovery(readers, cache)
            next_kill = 0.0
            with readers.running(256, generator):
                for _ in fault_ticks(source, seconds / runs):
                    if time.monotonic() > next_kill:
                        # `status` waits for a ready worker, so each is killed while it serves.
                        os.kill(generator.choice(mounts).status("pid"), signal.SIGKILL)
                        tally.fault("worker kill")
                        next_kill = time.monotonic() + generator.uniform(0, 0.4)
                readers.kill_mounts()
                tally.fault("kill of all processes")
        damage_cache(cache, tally, generator)
    return None


def damage_cache(cache: Path, tally: Tally, generator: Random) -> None:
    # The `format` file is spared, since narfs refuses a folder that lacks it.
    for file in sorted(f for f in cache.rglob("*") if f.is_file() and f.name != "format"):
        data, draw = file.read_bytes(), generator.random()
        if draw < 0.2:
            file.unlink()
            tally.fault("cache file deleted")
        elif draw < 0.8 and data:
            how, data = damaged(data, generator)
            file.write_bytes(data)
            tally.fault(f"cache file {how}")


def full_disk(kind: str, testbed: Testbed, tally: Tally, generator: Random, seconds: float) -> None:
    """Another file repeatedly takes all the free space of the cache's disk."""
    reference = mixed_store(testbed)
    source, disk = sources.start(kind, testbed, reference, tally, generator), testbed.folder("disk")
    testbed.run("mount", "-t", "tmpfs", "-o", f"size={reference.size // 2},mode=755", "small", disk)
    testbed.callback(testbed.run, "umount", "--lazy", disk)
    filler = disk / "filler"
    with mount_small_cache(testbed, reference, source.url, disk / "cache") as mount:
        readers = Readers(reference, tally, [mount])
        with readers.running(16, generator):
            for _ in fault_ticks(source, seconds):
                if (draw := generator.random()) < 0.1:
                    with contextlib.suppress(OSError), filler.open("ab", buffering=0) as file:
                        while file.write(bytes(1 << 20)):
                            pass
                    tally.fault("full disk")
                elif draw < 0.25:
                    filler.unlink(missing_ok=True)
            filler.unlink(missing_ok=True)
        check_recovery(readers, disk / "cache")


def count_descriptors(process: Path) -> tuple[int, int]:
    """Returns the fewest files and sockets of a few looks: a burst passes, and a leak stays."""
    looks = []
    for _ in range(10):
        kinds = [it.is_socket() for it in (process / "fd").iterdir()]
        looks.append((kinds.count(False), kinds.count(True)))
        time.sleep(0.02)
    return min(files for files, _ in looks), min(sockets for _, sockets in looks)
