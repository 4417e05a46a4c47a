"""This module writes a large package index and a large version index."""

import json
import platform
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


def version_index(testbed: Testbed, versions: int) -> Path:
    """Returns a folder with this many made-up past versions, and the corpus's jq as `jq@1`."""
    folder, system = testbed.folder("versions"), f"{platform.machine()}-linux"
    past: dict[str, dict[str, list[str]]] = {}
    for number in range(versions):
        attribute, version = f"package{number // 10}", f"1.{number % 10}"
        past.setdefault(attribute, {})[version] = [store_name(f"{attribute}-{version}")[:32]]
    outputs = {it[0]: {"dev": it[0]} for each in past.values() for it in each.values()}
    current = {attribute: {"1.0": each["1.0"]} for attribute, each in past.items()}
    past["jq"] = {"1.6": Path(testbed.corpus.paths["jq"]).name.split("-", 1)}
    files = {"tip-outpaths": {"attrs": current}, "outpaths": {"attrs": past}, "outs": outputs}
    for stem, content in files.items():
        (folder / f"{stem}-{system}.json").write_text(json.dumps(content))
    return folder
