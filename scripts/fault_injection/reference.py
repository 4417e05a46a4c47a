"""The reference store holds the files that a mount is expected to return."""

from pathlib import Path
from random import Random

from harness import synthetic
from harness.testbed import Testbed

NAME = "torture"
PARTS = [f"tree-{n}" for n in range(80)]
# In an uncompressed NAR, only narfs's own hash check can detect a changed byte.
COMPRESSIONS = ("none", "zstd", "none", "xz")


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


class ReferenceStore:
    def __init__(self, testbed: Testbed) -> None:
        self.root = synthetic.store(testbed, NAME, PARTS, make_tree)
        self.top = synthetic.store_path(NAME)
        self.binary_cache = synthetic.fixture(
            f"{NAME}-cache-{testbed.corpus.key[-12:].encode().hex()}",
            lambda to: self.copy(testbed, to),
        )
        store = self.root / "nix/store"
        files = sorted(store.glob("*-tree-*/*/*"))
        self.files = {file.relative_to(store): file.read_bytes() for file in files}
        self.folders: dict[Path, list[str]] = {}
        for name in self.files:
            self.folders.setdefault(name.parent, []).append(name.name)
        self.size = sum(map(len, self.files.values()))

    def copy(self, testbed: Testbed, folder: Path) -> None:
        key = testbed.corpus.folder / "key.sec"
        for number, kind in enumerate(COMPRESSIONS):
            paths = map(synthetic.store_path, PARTS[number :: len(COMPRESSIONS)])
            to = f"file://{folder}?compression={kind}&secret-key={key}"
            testbed.run("nix", "copy", "--from", self.root, "--to", to, *paths)
