"""This module writes the cluster's images, since it can pull none."""

import hashlib
import io
import json
import platform
import re
import subprocess
import tarfile
from pathlib import Path

PAUSE, NARFS, JOB = (f"localhost/{name}" for name in ("pause:1", "narfs", "job:1"))
OWN_JQ = "the image's own jq"
ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64"}

Files = dict[str, bytes]


def archive(files: Files) -> bytes:
    output = io.BytesIO()
    with tarfile.open(fileobj=output, mode="w") as tar:
        for name, contents in files.items():
            entry = tarfile.TarInfo(name.lstrip("/"))
            entry.size, entry.mode = len(contents), 0o755
            tar.addfile(entry, io.BytesIO(contents))
    return output.getvalue()


def write_image(file: Path, tags: list[str], entrypoint: list[str], files: Files) -> None:
    layer = archive(files)
    config = {
        "architecture": ARCHITECTURES[platform.machine()],
        "os": "linux",
        "config": {"Entrypoint": entrypoint, "Env": ["PATH=/bin"]},
        "rootfs": {"type": "layers", "diff_ids": [f"sha256:{hashlib.sha256(layer).hexdigest()}"]},
    }
    manifest = [{"Config": "config.json", "RepoTags": tags, "Layers": ["layer.tar"]}]
    described = {"config.json": config, "manifest.json": manifest}
    texts = {name: json.dumps(value).encode() for name, value in described.items()}
    file.write_bytes(archive(texts | {"layer.tar": layer}))


def write_all(folder: Path, narfs: Path, programs: Path) -> None:
    """narfs's image has the binary alone, unless that is not static and needs its libraries."""
    needed = subprocess.run(["ldd", narfs], capture_output=True, text=True).stdout
    own = {name: Path(name).read_bytes() for name in re.findall(r"(/\S+) \(0x", needed)}
    own["/bin/narfs"] = narfs.read_bytes()
    busybox = {"/bin/busybox": (programs / "usr/bin/busybox").read_bytes()}
    jq = {"/bin/jq": f'#!/bin/busybox sh\necho "{OWN_JQ}"\n'.encode()}
    write_image(folder / "pause.tar", [PAUSE], ["/bin/busybox", "sleep", "inf"], busybox)
    write_image(folder / "narfs.tar", [f"{NARFS}:1", f"{NARFS}:2"], ["/bin/narfs"], own)
    write_image(folder / "job.tar", [JOB], [], own | busybox | jq)
