"""This module builds the programs in programs/, which do what Python cannot, or not fast enough."""

import subprocess
from pathlib import Path

from harness.testbed import Testbed

PROGRAMS = Path(__file__).with_name("programs")


def rust_program(testbed: Testbed, name: str) -> Path:
    binary = testbed.path(name)
    source = PROGRAMS / f"{name}.rs"
    subprocess.run(["rustc", "--edition=2024", "-O", source, "-o", binary], check=True)
    return binary


def c_program(testbed: Testbed, name: str, *flags: str) -> Path:
    binary = testbed.path(name)
    testbed.run("cc", "-O", *flags, PROGRAMS / f"{name}.c", "-o", binary)
    return binary
