"""This module describes the corpus that make-corpus built."""

import json
from pathlib import Path

# This is a usual order for a development shell, with the compiler before coreutils.
SHELL_PACKAGES = (
    "cmake", "python3", "perl", "git", "curl", "jq", "sqlite3", "vim-runtime", "gcc", "binutils",
    "coreutils", "findutils", "sed", "grep", "mawk", "tar", "make", "bash",
)  # fmt: skip
# Each workload runs programs of these packages, or names their headers.
JOB_PACKAGES = {
    "jq": ("bash", "jq"),
    "python": ("bash", "python3"),
    "git": ("bash", "coreutils", "git"),
    "gcc": ("bash", "gcc", "binutils", "libc6-dev", "linux-libc-dev"),
}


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

    def shell_paths(self) -> list[str]:
        return [self.paths[package] for package in SHELL_PACKAGES]

    def job_paths(self, workload: str) -> list[str]:
        return [self.paths[package] for package in JOB_PACKAGES[workload]]

    def sandbox(
        self, store: Path, script: str, *arguments: str, shell_shape: bool = False
    ) -> list[str]:
        """Returns a command that runs `script` in a sandbox with only `store`, as /nix/store.

        PATH is `env` alone, or in the shell shape one entry for each package.
        """
        programs = [f"{path}/bin" for path in (self.shell_paths() if shell_shape else [self.env])]
        return [
            "bwrap", "--ro-bind", str(store), "/nix/store", "--dev", "/dev", "--proc", "/proc",
            "--tmpfs", "/tmp", "--clearenv", "--setenv", "PATH", ":".join(programs),
            f"{programs[-1]}/bash", "-c", script, *arguments,
        ]  # fmt: skip
