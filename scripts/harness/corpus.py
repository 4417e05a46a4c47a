"""This module describes the corpus that make-corpus built."""

import json
from pathlib import Path


class Corpus:
    def __init__(self, folder: Path) -> None:
        described = json.loads((folder / "corpus.json").read_text())
        self.folder = folder
        self.root = folder / "store"
        self.files = self.root / "nix/store"
        self.env: str = described["env"]
        self.paths: dict[str, str] = described["paths"]
        self.workloads: dict[str, str] = described["workloads"]
        self.key = (folder / "key.pub").read_text().strip()

    def names(self) -> list[str]:
        """Returns the file names of the store paths in the closure of `env`."""
        return sorted(Path(path).name for path in [self.env, *self.paths.values()])

    def sandbox(self, store: Path, script: str, *arguments: str) -> list[str]:
        """Returns a command that runs `script` in a sandbox with only `store`, as /nix/store."""
        programs = f"{self.env}/bin"
        return [
            "bwrap", "--ro-bind", str(store), "/nix/store", "--dev", "/dev", "--proc", "/proc",
            "--tmpfs", "/tmp", "--clearenv", "--setenv", "PATH", programs,
            f"{programs}/bash", "-c", script, *arguments,
        ]  # fmt: skip
