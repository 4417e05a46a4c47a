"""A walker runs walk.rs, and compares its results with those for the reference store."""

from pathlib import Path

from harness.testbed import Testbed, expect

from .compiled import rust_program


class Walker:
    def __init__(self, testbed: Testbed, reference: Path, names: list[str]) -> None:
        self.testbed = testbed
        self.reference = reference
        self.names = names
        self.expected: dict[str, list[int]] = {}
        self.program = rust_program(testbed, "walk")

    def run(self, mode: str, root: Path) -> tuple[float, list[int]]:
        seconds, *seen = self.testbed.run(self.program, mode, root, *self.names).split()
        return float(seconds), list(map(int, seen))

    def walk(self, mode: str, root: Path) -> float:
        if mode not in self.expected:
            self.expected[mode] = self.run(mode, self.reference)[1]
        seconds, seen = self.run(mode, root)
        expect(f"entries, bytes and checksum of '{mode}' in {root}", seen, self.expected[mode])
        return seconds
