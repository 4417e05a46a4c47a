"""This module builds Nix stores of extreme shapes. Each store is built once and kept."""

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from .testbed import DEV, Testbed, remove

NIXBASE32 = "0123456789abcdfghijklmnpqrsvwxyz"
END_MARK = b"the end\n"


def fixture(name: str, build: Callable[[Path], object]) -> Path:
    """Returns a folder that `build` fills on first use."""
    folder = DEV / "fixtures" / name
    if not (folder / "ready").exists():
        if folder.exists():
            remove(folder)
        folder.mkdir(parents=True)
        build(folder)
        (folder / "ready").touch()
    return folder


def store_name(name: str) -> str:
    digest = hashlib.sha256(name.encode()).digest()
    return "".join(NIXBASE32[byte % 32] for byte in digest) + "-" + name


def store_path(name: str) -> str:
    return f"/nix/store/{store_name(name)}"


def strings(*words: bytes) -> bytes:
    """Encodes strings as NARs and the daemon protocol do."""
    return b"".join(len(w).to_bytes(8, "little") + w + bytes(-len(w) % 8) for w in words)


def nar(path: Path) -> Iterator[bytes]:
    """Yields the NAR of a tree of folders and plain files."""
    yield strings(b"nix-archive-1")
    yield from nar_node(path)


def nar_node(path: Path) -> Iterator[bytes]:
    if path.is_dir():
        yield strings(b"(", b"type", b"directory")
        for child in sorted(path.iterdir(), key=bytes):
            yield strings(b"entry", b"(", b"name", os.fsencode(child.name), b"node")
            yield from nar_node(child)
            yield strings(b")")
    else:
        size = path.stat().st_size
        yield strings(b"(", b"type", b"regular", b"contents") + size.to_bytes(8, "little")
        with path.open("rb", buffering=0) as file:
            while chunk := file.read(min(size, 1 << 20)):
                yield chunk
        yield bytes(-size % 8)
    yield strings(b")")


def store(
    testbed: Testbed, name: str, parts: Sequence[str], make: Callable[[Path], object]
) -> Path:
    """Returns a store with a path for each of `parts`, and a path `name` that refers to them."""

    def build(root: Path) -> None:
        files = root / "nix/store"
        files.mkdir(parents=True)
        for part in parts:
            make(files / store_name(part))
        (files / store_name(name)).write_text(name)
        lines: list[object] = []
        for part in [*parts, name]:
            digest, size = hashlib.sha256(), 0
            for chunk in nar(files / store_name(part)):
                digest.update(chunk)
                size += len(chunk)
            references = list(map(store_path, parts)) if part == name else []
            lines += [store_path(part), digest.hexdigest(), size, "", len(references), *references]
        listing = testbed.path("registration")
        listing.write_text("".join(f"{line}\n" for line in lines))
        with listing.open("rb") as registration:
            testbed.run("nix-store", "--store", root, "--load-db", stdin=registration)

    return fixture(name, build)


def many_paths(testbed: Testbed, count: int) -> tuple[Path, str]:
    """Returns a store and the top of a `count`-path closure. Each other path holds its name."""
    name, parts = f"paths-{count}", [f"part-{n}" for n in range(count - 1)]
    return store(testbed, name, parts, lambda path: path.write_text(path.name)), store_path(name)


def big_file(testbed: Testbed, size: int) -> tuple[Path, str]:
    """Returns a store and a path in it, which is a file of zeros that ends in END_MARK."""

    def make(path: Path) -> None:
        with path.open("wb") as file:
            file.seek(size - len(END_MARK))
            file.write(END_MARK)

    return store(testbed, f"file-{size}", ["big"], make), store_path("big")


def many_entries(testbed: Testbed, paths: int, folders: int, files: int) -> tuple[Path, list[str]]:
    """Returns a store and its `paths` trees, each of `folders` folders of `files` tiny files."""

    def make(tree: Path) -> None:
        for folder in (tree / f"folder-{n}" for n in range(folders)):
            folder.mkdir(parents=True)
            for n in range(files):
                # Hard links save inodes. On ext4, a file can have 65,000 of them.
                if n % 50_000 == 0:
                    (original := folder / f"file-{n}").write_text("x")
                else:
                    os.link(original, folder / f"file-{n}")

    parts = [f"tree-{n}" for n in range(paths)]
    root = store(testbed, f"entries-{paths}-{folders}-{files}", parts, make)
    return root, list(map(store_name, parts))
