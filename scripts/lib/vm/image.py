"""This module makes the machine's disk: Debian, the .deb, and a binary cache to fetch from."""

import hashlib
import random
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from harness.testbed import SCRIPTS, Failure, Testbed, expect

from .machine import Machine

BLOBS, BLOB_SIZE, UPLOAD_SIZE = 20, 96 << 10, 16 << 10


@dataclass
class Contents:
    """This is what the host knows to be right, whatever happens to the guest's disk."""

    blob_hashes: dict[str, str]
    upload_body: bytes

    def upload_hash(self, number: int) -> str:
        return hashlib.sha256(f"{number}\n".encode() + self.upload_body).hexdigest()


def output_of(script: Path, *arguments: Path) -> Path:
    done = subprocess.run([script, *arguments], stdout=subprocess.PIPE, text=True)
    if done.returncode:
        raise Failure(f"{script.name} failed")
    return Path(done.stdout.strip())


def add_packages(testbed: Testbed, folder: Path) -> None:
    """Writes the .deb, and the same one with a higher version to upgrade to."""
    deb = output_of(SCRIPTS.parent / "packaging/build-deb", testbed.folder("deb"), testbed.narfs)
    shutil.copy(deb, folder / "narfs.deb")
    unpacked = testbed.path("unpacked")
    testbed.run("dpkg-deb", "--raw-extract", deb, unpacked)
    testbed.run("sed", "-i", "/^Version:/s/$/+upgrade/", unpacked / "DEBIAN/control")
    testbed.run("dpkg-deb", "-Znone", "--build", unpacked, folder / "upgrade.deb")


def add_source(testbed: Testbed, root: Path) -> Contents:
    """Writes the binary cache, and the lists that tell the guest what is in it."""
    folder, files, generator = root / "test", testbed.folder("files"), random.Random(0)
    shutil.copy(testbed.corpus.folder / "key.sec", folder)
    (folder / "key.pub").write_text(testbed.corpus.key)
    flags = ["--store", f"file://{folder}/source", "--secret-key", folder / "key.sec"]

    def add(file: Path) -> str:
        return Path(testbed.run(testbed.narfs, "add", file, *flags)).name

    hashes = {}
    for number in range(BLOBS):
        data = generator.randbytes(BLOB_SIZE)
        (file := files / f"blob-{number}").write_bytes(data)
        hashes[add(file)] = hashlib.sha256(data).hexdigest()
    (folder / "blobs").write_text("".join(f"{name} {sha}\n" for name, sha in hashes.items()))
    (files / "tools/bin").mkdir(parents=True)
    shutil.copy(root / "bin/busybox", files / "tools/bin")
    (folder / "tools").write_text(add(files / "tools"))
    (folder / "upload-body").write_bytes(body := generator.randbytes(UPLOAD_SIZE))
    return Contents(hashes, body)


def build(testbed: Testbed) -> tuple[Machine, Contents]:
    """Returns a machine that has installed the .deb and is switched off."""
    debian, root = output_of(SCRIPTS / "tools/get-vm-root"), testbed.path("root")
    testbed.run("cp", "--archive", "--link", debian / "root", root)
    shutil.copytree(SCRIPTS / "lib/vm/guest", root / "test")
    add_packages(testbed, root / "test")
    contents = add_source(testbed, root)
    machine = Machine(debian / "kernel", testbed.path("disk"), testbed.path("console"))
    testbed.run("mke2fs", "-q", "-t", "ext4", "-d", root, machine.disk, "1G")
    with machine.boot("init=/test/install") as boot:
        reports = dict(boot.reports())
        expect("the package", reports.get("package"), "installed")
    print(f"Debian {reports['debian']}, Linux {reports['linux']}, systemd {reports['systemd']}")
    return machine, contents
