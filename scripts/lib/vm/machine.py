"""This module boots a disk under qemu, and reads what the guest reports on a serial port."""

import contextlib
import subprocess
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from harness.testbed import Failure

BOOT_TIMEOUT = 600
START_TIMEOUT, START_TRIES = 25, 3
# Debian's cloud kernel has NVMe and ext4 built in, so it needs no initrd.
# With norandmaps, qemu translates a program once, and not again for every process.
KERNEL_OPTIONS = (
    "root=/dev/nvme0n1 rootwait rw console=ttyS0 quiet panic=-1 "
    "mitigations=off cryptomgr.notests no_timer_check tsc=reliable norandmaps"
)


class Boot:
    def __init__(self, qemu: subprocess.Popen[str]) -> None:
        self.qemu = qemu

    def reports(self) -> Iterator[tuple[str, str]]:
        """Yields the first word and the rest of each line, until the machine is off."""
        assert self.qemu.stdout
        for line in self.qemu.stdout:
            # A power cut can leave half a line.
            if line.endswith("\n"):
                word, _, rest = line.strip().partition(" ")
                if word == "failed":
                    raise Failure(rest)
                yield word, rest

    def starts_in_time(self) -> bool:
        """Waits for the first report, and cuts the power if none comes."""
        watchdog = threading.Timer(START_TIMEOUT, self.cut_power)
        watchdog.start()
        try:
            return next(self.reports(), None) is not None
        finally:
            watchdog.cancel()

    def cut_power(self) -> None:
        self.qemu.kill()


@dataclass
class Machine:
    kernel: Path
    disk: Path
    console: Path

    @contextlib.contextmanager
    def boot(self, options: str) -> Iterator[Boot]:
        """Runs the machine for a `with` block. A failure in it gains the end of the console."""
        command = [
            "qemu-system-x86_64", "-accel", "tcg", "-smp", "1", "-m", "512", "-nic", "none",
            "-nodefaults", "-no-user-config", "-display", "none", "-no-reboot",
            "-kernel", str(self.kernel), "-append", f"{KERNEL_OPTIONS} {options}",
            # The host does not lose power, so it need not pass the guest's flushes on.
            "-drive", f"file={self.disk},format=raw,if=none,id=disk,cache=unsafe",
            "-device", "nvme,drive=disk,serial=narfs",
            "-serial", f"file:{self.console}", "-serial", "stdio",
        ]  # fmt: skip
        self.console.write_text("")
        with subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True, errors="replace"
        ) as qemu:
            watchdog = threading.Timer(BOOT_TIMEOUT, qemu.kill)
            watchdog.start()
            try:
                yield Boot(qemu)
            except Failure as failure:
                console = self.console.read_text(errors="replace")[-5000:]
                raise Failure(f"{failure}\nThe console ends with:\n{console}") from None
            finally:
                watchdog.cancel()
                qemu.kill()

    @contextlib.contextmanager
    def boot_with_retries(self, options: str) -> Iterator[Boot]:
        """Boots a script that reports at once. Now and then the kernel stalls before it runs it."""
        for _ in range(START_TRIES):
            with self.boot(options) as boot:
                if boot.starts_in_time():
                    yield boot
                    return
            print("  note  the kernel did not start the script, so it boots again", flush=True)
        console = self.console.read_text(errors="replace")[-5000:]
        raise Failure(f"the kernel never started the script. The console ends with:\n{console}")
