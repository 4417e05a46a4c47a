"""This module starts each kind of source and injects its faults."""

import shutil
from collections.abc import Callable
from pathlib import Path
from random import Random

from harness.network import free_port, listening, nginx, s3_server, s3_url, url
from harness.servers import nix_daemon, socket_path
from harness.testbed import Testbed

from .proxies import DaemonProxy, HttpProxy, Proxy
from .reference import ReferenceStore
from .tally import Tally

KINDS = ("daemon", "http", "s3", "file", "published", "server")


def damaged(data: bytes, generator: Random) -> tuple[str, bytes]:
    at = generator.randrange(len(data))
    if generator.random() < 0.5:
        return "truncated", data[:at]
    return "overwritten", data[:at] + bytes(byte ^ 1 for byte in data[at : at + 8]) + data[at + 8 :]


class ProxiedSource:
    def __init__(self, testbed: Testbed, proxy: Proxy, url: str) -> None:
        self.proxy, self.url = proxy, url
        self.restart_server: Callable[[], None] | None = None
        testbed.callback(proxy.close)

    def set_faulty(self, is_faulty: bool) -> None:
        self.proxy.is_faulty, self.proxy.down_until = is_faulty, 0

    def tick(self) -> None:
        if self.proxy.draw_fault({"all connections dropped": 1}, 0.02):
            self.proxy.drop_all()
        if self.restart_server and self.proxy.draw_fault({"source restart": 1}, 0.015):
            self.restart_server()


class FolderSource:
    """A folder has no connections, so its files are damaged instead, a few at a time."""

    def __init__(
        self, testbed: Testbed, reference: ReferenceStore, tally: Tally, generator: Random
    ) -> None:
        self.folder = Path(shutil.copytree(reference.binary_cache, testbed.path("source")))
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


class ServedSource:
    """A cache server with a small folder stands between a faulty upstream and the readers."""

    def __init__(self, testbed: Testbed, upstream: ProxiedSource, size: int) -> None:
        port, self.folder, self.upstream = free_port(), testbed.path("server"), upstream
        self.url = url(port)
        testbed.keep_running(
            testbed.narfs, "serve", "--http", f"127.0.0.1:{port}", "--store", upstream.url,
            "--trusted-public-key", testbed.corpus.key, "--timeout", "1s",
            "--secret-key", testbed.corpus.folder / "key.sec",
            "--cache-dir", self.folder, "--cache-size", size // 2,
            ready=lambda: listening(port),
        )  # fmt: skip
        self.restart = testbed.restarts[-1]

    def set_faulty(self, is_faulty: bool) -> None:
        self.upstream.set_faulty(is_faulty)

    def tick(self) -> None:
        self.upstream.tick()
        proxy = self.upstream.proxy
        if proxy.draw_fault({"cache server kill": 1}, 0.015):
            self.restart()
        files = sorted([*self.folder.glob("paths/*"), *self.folder.glob("converted/**/*.*")])
        if files and proxy.draw_fault({"cache server file deleted": 1}, 0.5):
            proxy.generator.choice(files).unlink(missing_ok=True)


Source = ProxiedSource | FolderSource | ServedSource


def start(
    kind: str, testbed: Testbed, reference: ReferenceStore, tally: Tally, generator: Random
) -> Source:
    if kind == "file":
        return FolderSource(testbed, reference, tally, generator)
    source = proxied(kind, testbed, reference, tally, generator)
    source.restart_server = testbed.restarts[-1]
    return ServedSource(testbed, source, reference.size) if kind == "server" else source


def proxied(
    kind: str, testbed: Testbed, reference: ReferenceStore, tally: Tally, generator: Random
) -> ProxiedSource:
    if kind == "daemon":
        path, daemon = (
            str(socket_path(testbed)),
            nix_daemon(testbed, reference.root).removeprefix("unix://"),
        )
        return ProxiedSource(testbed, DaemonProxy(path, daemon, tally, generator), f"unix://{path}")
    if kind == "s3":
        bucket = Path(shutil.copytree(reference.binary_cache, testbed.folder("s3") / "bucket"))
        return faulty_bucket(testbed, bucket, tally, generator)
    folder = reference.binary_cache
    if kind == "published":
        folder = testbed.folder("published")
        testbed.run(
            *publish_command(
                testbed, nix_daemon(testbed, reference.root), reference, f"file://{folder}"
            )
        )
    proxy = HttpProxy(nginx(testbed, folder), tally, generator)
    return ProxiedSource(testbed, proxy, url(proxy.port))


def faulty_bucket(testbed: Testbed, bucket: Path, tally: Tally, generator: Random) -> ProxiedSource:
    proxy = HttpProxy(s3_server(testbed, bucket.parent), tally, generator)
    return ProxiedSource(testbed, proxy, s3_url(proxy.port, bucket.name))


def publish_command(
    testbed: Testbed, source: str, reference: ReferenceStore, to: str
) -> list[object]:
    flags = ["--store", source, "--cache-dir", testbed.scratch / "publisher", "--timeout", "1s"]
    key = testbed.corpus.folder / "key.sec"
    return [testbed.narfs, "publish", "--to", to, "--secret-key", key, reference.top, *flags]
