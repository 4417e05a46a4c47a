"""Reader threads compare what mounts return with the reference store."""

import contextlib
import errno
import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from random import Random

from harness.mount import Mount

from .reference import ReferenceStore
from .tally import ABSENT, HANG, OTHER, WRONG, Tally

HANG_SECONDS = 90

# A range is a file's name, a start, and an end or None for the end of the file.
FileRange = tuple[Path, int, int | None]


class Readers:
    def __init__(self, reference: ReferenceStore, tally: Tally, mounts: list[Mount]) -> None:
        self.reference, self.tally, self.mounts = reference, tally, mounts
        self.names, self.began = list(reference.files), time.monotonic()
        self.allowed_errors = {errno.EIO}
        # The pids are read now, since a mount that hangs cannot report them.
        self.supervisors = [mount.status("supervisor_pid") for mount in mounts]

    def check(self, point: Path, name: Path, start: int = 0, end: int | None = None) -> None:
        """Compares a file's folder, its size, and its bytes from `start` to `end` or its end."""
        expected = self.reference.files[name]
        # Without `end`, the last read goes past the file's size and must return nothing.
        limit = len(expected) + 1 if end is None else end
        try:
            siblings = sorted(entry.name for entry in (point / name.parent).iterdir())
            with (point / name).open("rb", buffering=0) as file:
                # Dropping the cached pages makes the read reach narfs.
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                is_right = os.fstat(file.fileno()).st_size == len(expected)
                at = file.seek(start)
                # The file is read in pieces, so that the bytes before an error are compared too.
                while is_right and (piece := file.read(min(1 << 18, limit - at))):
                    is_right = piece == expected[at : at + len(piece)]
                    at += len(piece)
        except OSError as error:
            if error.errno in self.allowed_errors:
                return self.tally.outcome(False)
            return self.tally.violation(
                ABSENT if error.errno == errno.ENOENT else OTHER, str(error)
            )
        if (
            is_right
            and at == min(limit, len(expected))
            and siblings == self.reference.folders[name.parent]
        ):
            return self.tally.outcome(True)
        return self.tally.violation(WRONG, str(name))

    @contextlib.contextmanager
    def running(self, count: int, generator: Random) -> Iterator[None]:
        stop = threading.Event()

        def read(point: Path, thread_generator: Random) -> None:
            while not stop.is_set():
                name = thread_generator.choice(self.names)
                self.check(
                    point,
                    name,
                    thread_generator.choice(
                        [0, thread_generator.randint(0, len(self.reference.files[name]))]
                    ),
                )

        points = [self.mounts[n % len(self.mounts)].point for n in range(count)]
        arguments = [(point, Random(generator.random())) for point in points]
        threads = [threading.Thread(target=read, args=it, daemon=True) for it in arguments]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            stop.set()
            self.join(threads)

    def read_everything(self) -> None:
        """Reads every file once, and counts any error as a violation."""

        def read() -> None:
            for number, folder in enumerate(self.reference.folders):
                for name in self.reference.folders[folder]:
                    self.check(self.mounts[number % len(self.mounts)].point, folder / name)

        self.allowed_errors = set()
        thread = threading.Thread(target=read, daemon=True)
        thread.start()
        self.join([thread])
        self.allowed_errors = {errno.EIO}

    def read_ranges(
        self,
        per_thread: Sequence[Sequence[FileRange]],
        seconds: float = HANG_SECONDS,
        may_fail: bool = False,
    ) -> None:
        """Reads each list of ranges on its own thread. Only with `may_fail` is EIO allowed."""

        def read(ranges: Sequence[FileRange]) -> None:
            for name, start, end in ranges:
                self.check(self.mounts[0].point, name, start, end)

        self.allowed_errors = {errno.EIO} if may_fail else set()
        threads = [threading.Thread(target=read, args=[it], daemon=True) for it in per_thread]
        for thread in threads:
            thread.start()
        self.join(threads, seconds)
        self.allowed_errors = {errno.EIO}

    def join(self, threads: list[threading.Thread], seconds: float = HANG_SECONDS) -> None:
        deadline = time.monotonic() + seconds
        for thread in threads:
            thread.join(max(0, deadline - time.monotonic()))
        if hanging := [thread for thread in threads if thread.is_alive()]:
            self.tally.violation(HANG, f"{len(hanging)} readers had no answer in {seconds} s")
            self.kill_mounts()
            # The readers must see their errors before the dead mounts are removed.
            deadline = time.monotonic() + 5
            for thread in hanging:
                thread.join(max(0, deadline - time.monotonic()))

    def kill_mounts(self) -> None:
        """Kills every narfs process, which leaves dead mounts."""
        self.allowed_errors = {errno.EIO, errno.ENOTCONN, errno.ECONNABORTED}
        while self.supervisors:
            os.killpg(self.supervisors.pop(), signal.SIGKILL)
