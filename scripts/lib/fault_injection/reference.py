"""A reference store holds the files that a mount is expected to return."""

from collections.abc import Callable
from pathlib import Path
from random import Random

from harness import synthetic
from harness.testbed import Testbed

# In an uncompressed NAR, only narfs's own hash check can detect a changed byte.
COMPRESSIONS = ("none", "zstd", "none", "xz")


class ReferenceStore:
    """Each of `parts` is a store path that `make_tree` fills with folders of files."""

    def __init__(
        self, testbed: Testbed, name: str, parts: list[str], make_tree: Callable[[Path], None]
    ) -> None:
        self.parts = parts
        self.root = synthetic.store(testbed, name, parts, make_tree)
        self.top = synthetic.store_path(name)
        self.binary_cache = synthetic.fixture(
            f"{name}-cache-{testbed.corpus.key[-12:].encode().hex()}",
            lambda to: self.copy(testbed, to),
        )
        self.load(self.root / "nix/store", list(map(synthetic.store_name, parts)))

    def load(self, store: Path, names: list[str]) -> None:
        """Takes the files of these paths as the expected ones."""
        files = sorted(file for name in names for file in (store / name).glob("*/*"))
        self.files = {file.relative_to(store): file.read_bytes() for file in files}
        self.folders: dict[Path, list[str]] = {}
        for file in self.files:
            self.folders.setdefault(file.parent, []).append(file.name)
        self.size = sum(map(len, self.files.values()))

    def copy(self, testbed: Testbed, folder: Path) -> None:
        key = testbed.corpus.folder / "key.sec"
        for number, kind in enumerate(COMPRESSIONS[: len(self.parts)]):
            paths = map(synthetic.store_path, self.parts[number :: len(COMPRESSIONS)])
            to = f"file://{folder}?compression={kind}&secret-key={key}"
            testbed.run("nix", "copy", "--from", self.root, "--to", to, *paths)


def mixed_store(testbed: Testbed) -> ReferenceStore:
    """Returns a store of 80 paths whose files have many sizes."""

    def make_tree(tree: Path) -> None:
        generator = Random(tree.name)
        # A few trees are large enough to be read in part from a published cache.
        is_large = int(tree.name.rpartition("-")[2]) % 16 == 0
        sizes = [0, *(int(2 ** generator.uniform(0, 17)) for _ in range(8))]
        for number, size in enumerate(sizes + [700_000] * 4 * is_large):
            file = tree / f"folder-{number % 3}/file-{number}"
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(generator.randbytes(size))
        (tree / "folder-0/text").write_text(f"{tree.name}\n" * 5000)

    return ReferenceStore(testbed, "torture", [f"tree-{n}" for n in range(80)], make_tree)


def uniform_store(testbed: Testbed, paths: int, file_size: int) -> ReferenceStore:
    """Returns a store whose paths each hold one file of `file_size` incompressible bytes."""

    def make_tree(tree: Path) -> None:
        (tree / "folder").mkdir(parents=True)
        (tree / "folder/file").write_bytes(Random(tree.name).randbytes(file_size))

    name = f"uniform-{paths}-{file_size}"
    return ReferenceStore(testbed, name, [f"{name}-{n}" for n in range(paths)], make_tree)
