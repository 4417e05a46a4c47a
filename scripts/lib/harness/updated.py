"""This module makes the corpus's binary cache as it would be after an update of nixpkgs."""

import hashlib
import re
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

from .synthetic import NIXBASE32, fixture
from .testbed import Testbed


def new_hash(old: str) -> str:
    return "".join(NIXBASE32[byte % 32] for byte in hashlib.sha256(old.encode()).digest())


def new_path(path: str) -> str:
    name = Path(path).name
    return f"/nix/store/{new_hash(name[:32])}{name[32:]}"


def updated_cache(testbed: Testbed, changes_contents: bool) -> Path:
    """Returns a cache with the old paths, and with a build of each in which every hash differs.

    With `changes_contents`, one byte near the end of each NAR differs too, so no guess is right.
    """
    old = testbed.corpus.folder / "cache-zstd"
    hashes = {name[:32].encode(): new_hash(name[:32]).encode() for name in testbed.corpus.names()}

    def rewrite(data: bytes) -> bytes:
        for old_hash, replacement in hashes.items():
            data = data.replace(old_hash, replacement)
        return data

    def build(folder: Path) -> None:
        shutil.copytree(old, folder, dirs_exist_ok=True)
        for narinfo in old.glob("*.narinfo"):
            add_rebuild(narinfo, folder, rewrite, changes_contents)
        key, env = testbed.corpus.folder / "key.sec", new_path(testbed.corpus.env)
        testbed.run("nix", "store", "sign", "--store", f"file://{folder}", "-k", key, "-r", env)

    kind = "changed" if changes_contents else "rebuilt"
    return fixture(f"{kind}-{Path(testbed.corpus.env).name}", build)


def add_rebuild(
    narinfo: Path, folder: Path, rewrite: Callable[[bytes], bytes], changes_contents: bool
) -> None:
    fields = dict(re.findall(r"^(\w+): (.*)$", rewrite(narinfo.read_bytes()).decode(), re.M))
    listing = rewrite(narinfo.with_suffix(".ls").read_bytes())
    nar = bytearray(rewrite(zstd((narinfo.parent / fields["URL"]).read_bytes(), "-d")))
    files = re.findall(rb'"narOffset":(\d+),"size":([1-9]\d*)', listing)
    if changes_contents and files:
        # The last text file is a document, which no workload reads.
        ends = sorted((int(offset) + int(size) - 1 for offset, size in files), reverse=True)
        nar[next((end for end in ends if nar[end] == ord("\n")), ends[0])] = ord(" ")
    packed, name = zstd(bytes(nar), "-3"), new_hash(narinfo.stem)
    fields |= {"URL": f"nar/{name}.nar.zst", "FileSize": str(len(packed))}
    fields["NarHash"] = f"sha256:{hashlib.sha256(nar).hexdigest()}"
    fields["FileHash"] = f"sha256:{hashlib.sha256(packed).hexdigest()}"
    kept = (f"{key}: {value}\n" for key, value in fields.items() if key != "Sig")
    (folder / fields["URL"]).write_bytes(packed)
    (folder / f"{name}.ls").write_bytes(listing)
    (folder / f"{name}.narinfo").write_text("".join(kept))


def zstd(data: bytes, option: str) -> bytes:
    return subprocess.run(["zstd", option], input=data, stdout=subprocess.PIPE, check=True).stdout
