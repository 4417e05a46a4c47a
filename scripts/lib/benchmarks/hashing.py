"""This benchmark measures SHA-256, whose speed limits every fetch."""

import hashlib
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from harness.testbed import DEV, SCRIPTS, Testbed, expect

from .compiled import PROGRAMS, c_program
from .report import MIB, Row, at_most, time_ratio
from .timing import medians, timed

SIZE_MIB = 256
MANIFEST = """
[workspace]
[package]
name = "sha256"
edition = "2024"
[[bin]]
name = "sha256"
path = "{source}"
[dependencies]
narfs-types = {{ path = "{repo}/types" }}
"""


def measure(testbed: Testbed) -> Iterator[Row]:
    """Compares the checkout's SHA-256 with OpenSSL's."""
    data, file = os.urandom(MIB) * SIZE_MIB, testbed.path("data")
    file.write_bytes(data)
    digest = hashlib.sha256(data).hexdigest()
    commands: list[list[object]] = [[hasher()], ["openssl", "dgst", "-sha256", "-r"]]
    os.sync()

    def once(command: list[object], env: dict[str, str]) -> None:
        expect(f"the hash by {command[0]}", testbed.run(*command, file, env=env).split()[0], digest)

    def time_both(env: dict[str, str]) -> list[float]:
        return medians(2 * testbed.rounds, *(partial(timed, once, c, env) for c in commands))

    flags = set(Path("/proc/cpuinfo").read_text().split())
    without = {}
    if flags & {"sha_ni", "sha2"}:
        ours, theirs = time_both({})
        yield time_ratio(f"SHA-256 of {SIZE_MIB} MiB, with SHA instructions", ours, theirs)
        if "cpuid_fault" not in flags:
            print("bench: this processor cannot hide its SHA instructions", file=sys.stderr)
            return
        library = c_program(testbed, "hide_sha", "-shared", "-fPIC", "-Wl,-z,initfirst")
        without["LD_PRELOAD"] = str(library)
    ours, theirs = time_both(without)
    yield time_ratio(f"SHA-256 of {SIZE_MIB} MiB, without them", ours, theirs, at_most(1.15))


def hasher() -> Path:
    package, repo = DEV / "fixtures/sha256", SCRIPTS.parent
    package.mkdir(parents=True, exist_ok=True)
    (package / "Cargo.toml").write_text(MANIFEST.format(source=PROGRAMS / "sha256.rs", repo=repo))
    shutil.copy(repo / "Cargo.lock", package)
    build = ["cargo", "build", "--quiet", "--release", "--target-dir", "target"]
    subprocess.run(build, cwd=package, check=True)
    return package / "target/release/sha256"
