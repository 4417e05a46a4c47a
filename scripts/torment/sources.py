"""Each kind of source, with its faults."""

import shutil
from collections.abc import Callable
from pathlib import Path
from random import Random

from harness.lab import Lab
from harness.network import nginx, s3_server, s3_url, url
from harness.servers import nix_daemon, socket_path

from .proxies import DaemonProxy, HttpProxy, Proxy
from .tally import Tally
from .truth import Truth

KINDS = ("daemon", "http", "s3", "file", "published")


def damaged(data: bytes, generator: Random) -> tuple[str, bytes]:
    at = generator.randrange(len(data))
    if generator.random() < 0.5:
        return "truncated", data[:at]
    return "overwritten", data[:at] + bytes(byte ^ 1 for byte in data[at : at + 8]) + data[at + 8 :]


class ProxiedSource:
    def __init__(self, lab: Lab, proxy: Proxy, url: str) -> None:
        self.proxy, self.url = proxy, url
        self.restart_server: Callable[[], None] | None = None
        lab.callback(proxy.close)

    def set_faulty(self, is_faulty: bool) -> None:
        self.proxy.is_faulty, self.proxy.down_until = is_faulty, 0

    def tick(self) -> None:
        if self.proxy.draw({"all connections dropped": 1}, 0.02):
            self.proxy.drop_all()
        if self.restart_server and self.proxy.draw({"source restart": 1}, 0.015):
            self.restart_server()


class FolderSource:
    """A folder has no connections, so its files are damaged instead, a few at a time."""

    def __init__(self, lab: Lab, truth: Truth, tally: Tally, generator: Random) -> None:
        self.folder = Path(shutil.copytree(truth.binary_cache, lab.path("source")))
        self.url = f"file://{self.folder}"
        self.files = sorted([*self.folder.glob("nar/*"), *self.folder.glob("*.narinfo")])
        self.tally, self.generator = tally, generator
        self.originals: dict[Path, bytes] = {}

    def set_faulty(self, is_faulty: bool) -> None:
        self.restore(keep=0)

    def tick(self) -> None:
        self.restore(keep=16)
        file = self.generator.choice([f for f in self.files if f not in self.originals])
        self.originals[file] = file.read_bytes()
        how, data = damaged(self.originals[file], self.generator)
        self.replace(file, data)
        self.tally.fault(f"source file {how}")

    def restore(self, keep: int) -> None:
        for file in list(self.originals)[: max(0, len(self.originals) - keep)]:
            self.replace(file, self.originals.pop(file))

    def replace(self, file: Path, data: bytes) -> None:
        (self.folder / "new").write_bytes(data)
        (self.folder / "new").rename(file)


Source = ProxiedSource | FolderSource


def start(kind: str, lab: Lab, truth: Truth, tally: Tally, generator: Random) -> Source:
    if kind == "file":
        return FolderSource(lab, truth, tally, generator)
    source = proxied(kind, lab, truth, tally, generator)
    source.restart_server = lab.restarts[-1]
    return source


def proxied(kind: str, lab: Lab, truth: Truth, tally: Tally, generator: Random) -> ProxiedSource:
    if kind == "daemon":
        path, daemon = str(socket_path(lab)), nix_daemon(lab, truth.root).removeprefix("unix://")
        return ProxiedSource(lab, DaemonProxy(path, daemon, tally, generator), f"unix://{path}")
    if kind == "s3":
        bucket = Path(shutil.copytree(truth.binary_cache, lab.folder("s3") / "bucket"))
        return faulty_bucket(lab, bucket, tally, generator)
    folder = truth.binary_cache
    if kind == "published":
        folder = lab.folder("published")
        lab.run(*publish_command(lab, nix_daemon(lab, truth.root), truth, f"file://{folder}"))
    proxy = HttpProxy(nginx(lab, folder), tally, generator)
    return ProxiedSource(lab, proxy, url(proxy.port))


def faulty_bucket(lab: Lab, bucket: Path, tally: Tally, generator: Random) -> ProxiedSource:
    proxy = HttpProxy(s3_server(lab, bucket.parent), tally, generator)
    return ProxiedSource(lab, proxy, s3_url(proxy.port, bucket.name))


def publish_command(lab: Lab, source: str, truth: Truth, to: str) -> list[object]:
    flags = ["--store", source, "--cache-dir", lab.scratch / "publisher", "--timeout", "1s"]
    key = lab.corpus.folder / "key.sec"
    return [lab.narfs, "publish", "--to", to, "--secret-key", key, truth.top, *flags]
