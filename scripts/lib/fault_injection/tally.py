"""A tally counts the faults, outcomes and violations of one row."""

import threading
from collections import Counter

WRONG, ABSENT, HANG, LOST, OTHER = COLUMNS = ("wrong bytes", "ENOENT", "hangs", "lost", "other")
HEADER = (
    f"| | faults | right | failed cleanly | {' | '.join(COLUMNS)} | notes |\n|---|{'--:|' * 8}---|"
)
EXAMPLES = 5


class Tally:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.faults: Counter[str] = Counter()
        self.violations: Counter[str] = Counter()
        self.right = self.failed = 0
        self.examples: list[str] = []
        self.notes: list[str] = []

    def fault(self, kind: str) -> None:
        with self.lock:
            self.faults[kind] += 1

    def outcome(self, is_right: bool) -> None:
        """Counts an operation that gave the right result or an allowed error."""
        with self.lock:
            self.right += is_right
            self.failed += not is_right

    def violation(self, column: str, detail: str) -> None:
        with self.lock:
            self.violations[column] += 1
            if self.violations[column] <= EXAMPLES:
                self.examples.append(f"{column}: {detail}")

    def require_activity(self) -> None:
        if not (self.faults and self.right):
            self.violation(OTHER, "no fault or no success, so this row shows nothing")

    def merge(self, other: "Tally", name: str) -> None:
        self.faults += other.faults
        self.violations += other.violations
        self.right += other.right
        self.failed += other.failed
        self.examples += [f"{name}: {example}" for example in other.examples]

    def row(self, name: str) -> str:
        counts = [self.faults.total(), self.right, self.failed]
        counts += [self.violations[column] for column in COLUMNS]
        return f"| {' | '.join([name, *(f'{n:,}' for n in counts), ', '.join(self.notes)])} |"
