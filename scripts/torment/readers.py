"""Threads that read through mounts, and hold each answer against the truth."""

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

from .tally import ABSENT, HANG, OTHER, WRONG, Tally
from .truth import Truth

PATIENCE = 90


class Readers:
    def __init__(self, truth: Truth, tally: Tally, mounts: list[Mount]) -> None:
        self.truth, self.tally, self.mounts = truth, tally, mounts
        self.names = list(truth.files)
        self.excused = {errno.EIO}
        # Asked now, since a mount that hangs could not tell.
        self.supervisors = [mount.status("supervisor_pid") for mount in mounts]

    def check(self, point: Path, name: Path, start: int = 0) -> None:
        """Compares a file's folder, its size, and its bytes from `start` on."""
        expected = self.truth.files[name]
        try:
            siblings = sorted(entry.name for entry in (point / name.parent).iterdir())
            with (point / name).open("rb", buffering=0) as file:
                # Otherwise the kernel would answer from its own cache.
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                is_right = os.fstat(file.fileno()).st_size == len(expected)
                at = file.seek(start)
                # Piece by piece, so that bytes which come before an error are compared too.
                while is_right and (piece := file.read(1 << 18)):
                    is_right = piece == expected[at : at + len(piece)]
                    at += len(piece)
        except OSError as error:
            if error.errno in self.excused:
                return self.tally.outcome(False)
            return self.tally.violation(
                ABSENT if error.errno == errno.ENOENT else OTHER, str(error)
            )
        if is_right and at == len(expected) and siblings == self.truth.folders[name.parent]:
            return self.tally.outcome(True)
        return self.tally.violation(WRONG, str(name))

    @contextlib.contextmanager
    def running(self, count: int, generator: Random) -> Iterator[None]:
        stop = threading.Event()

        def read(point: Path, own: Random) -> None:
            while not stop.is_set():
                name = own.choice(self.names)
                self.check(
                    point, name, own.choice([0, own.randint(0, len(self.truth.files[name]))])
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
        """Once the faults have stopped, no error is excused."""

        def read() -> None:
            for number, folder in enumerate(self.truth.folders):
                for name in self.truth.folders[folder]:
                    self.check(self.mounts[number % len(self.mounts)].point, folder / name)

        self.excused = set()
        thread = threading.Thread(target=read, daemon=True)
        thread.start()
        self.join([thread])
        self.excused = {errno.EIO}

    def join(self, threads: list[threading.Thread]) -> None:
        deadline = time.monotonic() + PATIENCE
        for thread in threads:
            thread.join(max(0, deadline - time.monotonic()))
        if hanging := [thread for thread in threads if thread.is_alive()]:
            self.tally.violation(HANG, f"{len(hanging)} readers had no answer in {PATIENCE} s")
            self.kill_mounts()

    def kill_mounts(self) -> None:
        """Kills every narfs process, which leaves dead mounts."""
        self.excused = {errno.EIO, errno.ENOTCONN, errno.ECONNABORTED}
        while self.supervisors:
            os.killpg(self.supervisors.pop(), signal.SIGKILL)
