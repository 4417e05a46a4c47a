"""Reader threads compare what mounts return with the reference store."""

import contextlib
import errno
import os
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from random import Random

from harness.mount import Mount

from .reference import ReferenceStore
from .tally import ABSENT, HANG, OTHER, WRONG, Tally

HANG_SECONDS = 90


class Readers:
    def __init__(self, reference: ReferenceStore, tally: Tally, mounts: list[Mount]) -> None:
        self.reference, self.tally, self.mounts = reference, tally, mounts
        self.names = list(reference.files)
        self.allowed_errors = {errno.EIO}
        # The pids are read now, since a mount that hangs cannot report them.
        self.supervisors = [mount.status("supervisor_pid") for mount in mounts]

    def check(self, point: Path, name: Path, start: int = 0) -> None:
        """Compares a file's folder, its size, and its bytes from `start` on."""
        expected = self.reference.files[name]
        try:
            siblings = sorted(entry.name for entry in (point / name.parent).iterdir())
            with (point / name).open("rb", buffering=0) as file:
                # Dropping the cached pages makes the read reach narfs.
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                is_right = os.fstat(file.fileno()).st_size == len(expected)
                at = file.seek(start)
                # The file is read in pieces, so that the bytes before an error are compared too.
                while is_right and (piece := file.read(1 << 18)):
                    is_right = piece == expected[at : at + len(piece)]
                    at += len(piece)
        except OSError as error:
            if error.errno in self.allowed_errors:
                return self.tally.outcome(False)
            return self.tally.violation(
                ABSENT if error.errno == errno.ENOENT else OTHER, str(error)
            )
        if is_right and at == len(expected) and siblings == self.reference.folders[name.parent]:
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

    def join(self, threads: list[threading.Thread]) -> None:
        deadline = time.monotonic() + HANG_SECONDS
        for thread in threads:
            thread.join(max(0, deadline - time.monotonic()))
        if hanging := [thread for thread in threads if thread.is_alive()]:
            self.tally.violation(HANG, f"{len(hanging)} readers had no answer in {HANG_SECONDS} s")
            self.kill_mounts()

    def kill_mounts(self) -> None:
        """Kills every narfs process, which leaves dead mounts."""
        self.allowed_errors = {errno.EIO, errno.ENOTCONN, errno.ECONNABORTED}
        while self.supervisors:
            os.killpg(self.supervisors.pop(), signal.SIGKILL)
