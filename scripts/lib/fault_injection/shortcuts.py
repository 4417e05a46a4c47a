"""These scenarios spoil what spares narfs a download: listings, bundles and earlier builds."""

import copy
import json
import shutil
from pathlib import Path
from random import Random

from harness import synthetic
from harness.mount import Mount, mounted
from harness.network import SlowLink, nginx, url
from harness.testbed import Testbed, remove
from harness.updated import add_rebuild, new_path

from .readers import Readers
from .reference import ReferenceStore, mixed_store
from .scarcity import rounds
from .sources import damaged
from .tally import OTHER, Tally

PATHS_IN_A_ROUND = 8
# An empty folder with a name of up to eight bytes takes this much of a NAR.
FOLDER_LEN = 168


def false_listings(testbed: Testbed, tally: Tally, generator: Random, seconds: float) -> None:
    """Listings are false or broken. Once they are true again, a new mount must read everything."""
    reference = mixed_store(testbed)
    true = listed_cache(testbed, reference)
    site = Path(shutil.copytree(true, testbed.path("site")))
    flags = [*trust(testbed), "--store", url(nginx(testbed, site))]
    for _ in rounds(tally, seconds):
        names, cache = some_paths(reference, generator), testbed.path("cache")
        listings = [f"{name[:32]}.ls" for name in names]
        for listing in listings:
            other = (true / generator.choice(listings)).read_bytes()
            kind, spoiled = spoil_listing((true / listing).read_bytes(), other, generator)
            (site / listing).write_bytes(spoiled)
            tally.fault(f"listing {kind}")
        with mounted(testbed, cache, *flags) as mount:
            # Each path is entered first, since one false listing ends the use of the source's.
            for name in names:
                (mount.point / name).stat()
            read(reference, tally, mount, names, may_fail=True)
        for listing in listings:
            shutil.copy(true / listing, site)
        with mounted(testbed, cache, *flags) as mount:
            read(reference, tally, mount, names, may_fail=False)
        remove(cache)


def spoil_listing(listing: bytes, other: bytes, generator: Random) -> tuple[str, bytes]:
    """No name at the top is hidden, since a listing is allowed to answer that one is absent."""
    tree = json.loads(listing)
    folders = tree["root"]["entries"]
    files = folders["folder-0"]["entries"]
    kind = generator.choice(["invents", "invents", "renames", "resizes", "foreign", "HTML", "cut"])
    if kind == "invents":
        folders["a"] = {"type": "directory", "entries": {}}
        files["text"]["size"] -= FOLDER_LEN
    elif kind == "renames":
        files["txet"] = files.pop("text")
    elif kind == "resizes":
        files["text"]["size"] -= 8
        files["file-0"]["size"] += 8
    broken = {"foreign": other, "HTML": b"<html>", "cut": listing[: len(listing) // 2]}
    return kind, broken.get(kind, json.dumps(tree).encode())


def damaged_bundles(testbed: Testbed, tally: Tally, generator: Random, seconds: float) -> None:
    """A bundle is cut or overwritten. With a source no read may fail, and offline one may."""
    reference, site = mixed_store(testbed), testbed.folder("site")
    source = [*trust(testbed), "--store", url(nginx(testbed, reference.binary_cache))]
    names, profile = some_paths(reference, generator), testbed.path("profile")
    with mounted(testbed, cache := testbed.path("cache"), *source, "--record", profile) as mount:
        read(reference, tally, mount, names, may_fail=False)
    flags = ["--secret-key", testbed.corpus.folder / "key.sec", "--cache-dir", cache, *source]
    testbed.run(testbed.narfs, "bundle", "--profile", profile, "--output", site / "b", *flags)
    whole, remote = (site / "b").read_bytes(), f"{url(nginx(testbed, site))}/b"
    for number in rounds(tally, seconds):
        kind, spoiled = damaged(whole, generator)
        (site / "b").write_bytes(spoiled)
        tally.fault(f"bundle {kind}")
        is_offline = number % 2 == 1
        flags = ["--offline", "--bundle", site / "b"] if is_offline else ["--bundle", remote]
        with mounted(testbed, cache := testbed.path("cache"), *source, *flags) as mount:
            read(reference, tally, mount, names, may_fail=is_offline)
        remove(cache)


def misleading_builds(testbed: Testbed, tally: Tally, generator: Random, seconds: float) -> None:
    """Half of the rebuilds differ by a byte, and one cached build is damaged. No read may fail."""
    old = mixed_store(testbed)
    updated, new = rebuilds(testbed, old), copy.copy(old)
    new.load(updated / "root/nix/store", [rebuilt(synthetic.store_name(it)) for it in old.parts])
    link = SlowLink(testbed, nginx(testbed, updated / "cache"), mbit=100)
    flags, saved = [*trust(testbed), "--store", link.url], 0
    for _ in rounds(tally, seconds):
        names, cache = some_paths(old, generator), testbed.path("cache")
        paths = [f"/nix/store/{name}" for name in names]
        testbed.run(testbed.narfs, "prefetch", *paths, "--cache-dir", cache, *flags)
        victim = max(
            (it for it in cache.glob("paths/**/*") if it.is_file()),
            key=lambda it: it.stat().st_size,
        )
        kind, spoiled = damaged(victim.read_bytes(), generator)
        victim.write_bytes(spoiled)
        tally.fault(f"earlier build {kind}")
        for _ in filter(differs, names):
            tally.fault("rebuild differs")
        with mounted(testbed, cache, *flags) as mount:
            read(new, tally, mount, list(map(rebuilt, names)), may_fail=False)
            saved += mount.status("bytes_saved_by_reuse")
        remove(cache)
    if not saved:
        tally.violation(OTHER, "no earlier build was reused, so this row shows nothing")
    tally.notes.append(f"{saved / 1e6:.1f} MB reused")


def rebuilt(name: str) -> str:
    return Path(new_path(name)).name


def differs(name: str) -> bool:
    return name[0] < "h"


def rebuilds(testbed: Testbed, reference: ReferenceStore) -> Path:
    """Returns a folder with a cache of the paths and their rebuilds, and a store of those."""
    listed, key = listed_cache(testbed, reference), testbed.corpus.folder / "key.sec"

    def build(folder: Path) -> None:
        cache = Path(shutil.copytree(listed, folder / "cache"))
        names = list(map(synthetic.store_name, reference.parts))
        for name in names:
            hashes = name[:32].encode(), rebuilt(name)[:32].encode()

            def rewrite(data: bytes, hashes: tuple[bytes, bytes] = hashes) -> bytes:
                return data.replace(*hashes)

            add_rebuild(cache / f"{name[:32]}.narinfo", cache, rewrite, differs(name))
        paths, source = list(map(new_path, names)), f"file://{cache}"
        testbed.run("nix", "store", "sign", "--store", source, "-k", key, *paths)
        testbed.run(
            "nix", "copy", "--no-check-sigs", "--from", source, "--to", folder / "root", *paths
        )

    return synthetic.fixture(f"{reference.binary_cache.name}-rebuilt", build)


def listed_cache(testbed: Testbed, reference: ReferenceStore) -> Path:
    def build(folder: Path) -> None:
        key = testbed.corpus.folder / "key.sec"
        to = f"file://{folder}?compression=zstd&write-nar-listing=true&secret-key={key}"
        testbed.run("nix", "copy", "--from", reference.root, "--to", to, reference.top)

    return synthetic.fixture(f"{reference.binary_cache.name}-listed", build)


def trust(testbed: Testbed) -> list[str]:
    return ["--trusted-public-key", testbed.corpus.key]


def some_paths(reference: ReferenceStore, generator: Random) -> list[str]:
    return list(map(synthetic.store_name, generator.sample(reference.parts, PATHS_IN_A_ROUND)))


def read(
    reference: ReferenceStore, tally: Tally, mount: Mount, names: list[str], may_fail: bool
) -> None:
    """Reads each path's files on a thread of its own."""
    files = [[(it, 0, None) for it in reference.files if it.parts[0] == name] for name in names]
    Readers(reference, tally, [mount]).read_ranges(files, may_fail=may_fail)
