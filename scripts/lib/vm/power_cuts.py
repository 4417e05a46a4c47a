"""This module cuts the power while guest/workload runs, and judges what the next boot finds."""

import random
import signal
import threading
from collections import Counter

from harness.testbed import Failure, expect

from .image import Contents
from .machine import Boot, Machine

ACTIVITIES = ("read", "evicted", "acknowledged", "unpacked")


class Ledger:
    """This is the host's record of all that the guest has reported."""

    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self.totals: Counter[str] = Counter()

    def check_read(self, report: str) -> str:
        """Compares a line of sha256sum with the truth, and returns the name of the file."""
        found, name = report.split()
        if "-upload-" in name:
            wanted = self.contents.upload_hash(int(name.rpartition("-")[2]))
        else:
            wanted = self.contents.blob_hashes[name]
        expect(f"the hash of {name}", found, wanted)
        return name

    def check_recovery(self, boot: Boot) -> None:
        names = set()
        for word, rest in boot.reports():
            if word == "read":
                names.add(self.check_read(rest))
            elif word == "found":
                what, count = rest.split()
                self.totals[what] += int(count)
            elif word == "recovered":
                break
        else:
            raise Failure("the machine stopped before it had read everything")
        expect("the unread paths", set(self.contents.blob_hashes) - names, set())
        # Uploads are numbered from 0, and each starts when the one before is acknowledged.
        uploads = {int(name.rpartition("-")[2]) for name in names if "-upload-" in name}
        expect("the lost uploads", set(range(self.totals["acknowledged"])) - uploads, set())

    def cut_during_work(self, boot: Boot, delay: float) -> Counter[str]:
        """Cuts the power `delay` seconds after every activity has been seen to be under way."""
        seen: Counter[str] = Counter()
        cut = threading.Timer(delay, boot.cut_power)
        cut.daemon = True
        # This also reads the lines that were printed just before the cut.
        for word, rest in boot.reports():
            if word == "read":
                self.check_read(rest)
            seen[word] += 1
            if cut.ident is None and all(seen[activity] for activity in ACTIVITIES):
                cut.start()
        if cut.ident is None:
            raise Failure(f"the machine stopped after only {dict(seen)}")
        expect("qemu's exit code", boot.qemu.wait(), -signal.SIGKILL)
        self.totals += seen
        return seen


def check(machine: Machine, contents: Contents, cuts: int) -> None:
    print("\n== Power cuts", flush=True)
    ledger = Ledger(contents)
    totals = ledger.totals
    for number in range(cuts + 1):
        # Linux passes these options to the script as variables.
        options = f"init=/test/workload BOOT={number} UPLOAD={totals['acknowledged']}"
        with machine.boot_with_retries(options) as boot:
            ledger.check_recovery(boot)
            if number < cuts:
                seen = ledger.cut_during_work(boot, random.uniform(0, 3))
                counts = ", ".join(f"{seen[activity]} {activity}" for activity in ACTIVITIES)
                print(f"  cut {number + 1} after {counts}", flush=True)
    print(f"  ok    no wrong byte and no repair by hand after {cuts} cuts")
    print(f"  ok    all {totals['acknowledged']} acknowledged uploads are whole")
    print(f"  ok    the boots found {totals['unpacked-paths']} unpacked paths, and read them right")
    print(f"  note  the cuts left {totals['unfinished']} unfinished files in the cache folder")
    print(f"  note  the cuts left {totals['damaged']} damaged entries")
