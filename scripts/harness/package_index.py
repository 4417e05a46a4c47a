"""This module writes a large database in the format of nix-index."""

import json
from pathlib import Path

from .synthetic import store_name
from .testbed import Testbed
from .updated import zstd

COMMANDS_PER_PACKAGE = 5


def package_index(testbed: Testbed, commands: int) -> Path:
    """Returns a database with this many made-up commands, and with the corpus's jq at its end."""
    packages = [
        (store_name(f"package{number}-1.0"), f"package{number}")
        for number in range(commands // COMMANDS_PER_PACKAGE)
    ]
    lines = []
    for base_name, attribute in [*packages, (Path(testbed.corpus.paths["jq"]).name, "jq")]:
        # No line shares its start with the one before, which the format allows.
        lines += [f"1x\0\0/bin/{attribute}-{number}\n" for number in range(COMMANDS_PER_PACKAGE)]
        origin = {"attr": attribute, "output": "out", "toplevel": True}
        described = {"hash": base_name[:32], "name": base_name[33:], "origin": origin}
        lines.append(f"p\0\0{json.dumps(described)}\n")
    file = testbed.path("index")
    file.write_bytes(b"NIXI" + (1).to_bytes(8, "little") + zstd("".join(lines).encode(), "-3"))
    return file
