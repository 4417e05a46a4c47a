"""In these scenarios, narfs is killed while it writes to a store, which Nix then verifies."""

import contextlib
import subprocess
import threading
import time
from pathlib import Path
from random import Random

from harness.mount import mounted
from harness.servers import nix_daemon, socket_path
from harness.testbed import Failure, Testbed

from .readers import Readers
from .reference import mixed_store
from .sources import ProxiedSource, faulty_bucket, publish_command
from .tally import LOST, WRONG, Tally


class Target:
    """A target is an empty store that narfs reaches at `url` and Nix reaches at `direct`."""

    def __init__(self, kind: str, testbed: Testbed, tally: Tally, generator: Random) -> None:
        self.testbed, self.tally = testbed, tally
        self.folder = testbed.folder("target") / "bucket"
        self.folder.mkdir()
        self.url = self.direct = f"file://{self.folder}"
        self.proxied: ProxiedSource | None = None
        if kind == "daemon":
            self.url, self.direct = nix_daemon(testbed, self.folder), str(self.folder)
        elif kind == "s3":
            self.proxied = faulty_bucket(testbed, self.folder, tally, generator)
            self.url = self.proxied.url

    def set_faulty(self, is_faulty: bool) -> None:
        if self.proxied:
            self.proxied.set_faulty(is_faulty)

    def nix(self, *argv: object) -> str:
        env = {"XDG_CACHE_HOME": str(self.testbed.folder("nix-cache"))}
        return self.testbed.run("nix", *argv, "--store", self.direct, env=env)

    def verify(self) -> set[str]:
        """Returns the visible paths. Each must be whole and signed, and have its references."""
        trust = ["--sigs-needed", 1, "--trusted-public-keys", self.testbed.corpus.key]
        try:
            paths = self.nix("path-info", "--all").split()
            # A binary cache lists its paths without their names.
            if self.direct.startswith("file://"):
                narinfos = (file.read_text().split() for file in self.folder.glob("*.narinfo"))
                paths = [words[words.index("StorePath:") + 1] for words in narinfos]
            if paths:
                self.nix("store", "verify", "--recursive", *trust, *paths)
        except Failure as failure:
            self.tally.violation(WRONG, str(failure))
            return set()
        return set(paths)


def uploads(kind: str, testbed: Testbed, tally: Tally, generator: Random, seconds: float) -> None:
    target, socket = Target(kind, testbed, tally, generator), socket_path(testbed)
    serve = [testbed.narfs, "serve", "--socket", socket, "--writable", "--store", target.url]
    serve += [
        "--cache-dir",
        testbed.path("cache"),
        "--secret-key",
        testbed.corpus.folder / "key.sec",
    ]
    acknowledged: set[str] = set()

    def upload(file: Path, thread_generator: Random, stop: threading.Event) -> None:
        while not stop.is_set():
            file.write_bytes(thread_generator.randbytes(int(2 ** thread_generator.uniform(4, 21))))
            try:
                acknowledged.add(
                    testbed.run("nix-store", "--store", f"unix://{socket}", "--add", file)
                )
                tally.outcome(True)
            except Failure:
                tally.outcome(False)

    target.set_faulty(True)
    end = time.monotonic() + seconds
    while time.monotonic() < end or (not acknowledged and time.monotonic() < end + 20):
        socket.unlink(missing_ok=True)
        stop = threading.Event()
        arguments = [(testbed.path("upload"), Random(generator.random()), stop) for _ in range(3)]
        clients = [threading.Thread(target=upload, args=it) for it in arguments]
        with testbed.server(*serve, ready=socket.exists) as server:
            for client in clients:
                client.start()
            time.sleep(generator.uniform(0.03, 0.5))
            stop.set()
            server.kill()
        tally.fault("server kill")
        for client in clients:
            client.join()
    for path in acknowledged - target.verify():
        tally.violation(LOST, path)


def publishing(
    kind: str, testbed: Testbed, tally: Tally, generator: Random, seconds: float
) -> None:
    """Each cache is published in attempts that are killed, then in one that must succeed."""
    reference = mixed_store(testbed)
    daemon, end = nix_daemon(testbed, reference.root), time.monotonic() + seconds
    while time.monotonic() < end:
        target = Target(kind, testbed, tally, generator)
        command = publish_command(testbed, daemon, reference, target.url)
        target.set_faulty(True)
        for _ in range(6):
            with testbed.server(*command, ready=lambda: True) as publisher:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    publisher.wait(generator.uniform(0.01, 0.2))
                if publisher.poll() is None:
                    publisher.kill()
                    tally.fault("publisher kill")
            target.verify()
        target.set_faulty(False)
        testbed.run(*command)
        if reference.top not in target.verify():
            tally.violation(LOST, f"{reference.top} after a publish that succeeded")
        flags = ["--store", target.url, "--trusted-public-key", testbed.corpus.key]
        with mounted(testbed, testbed.path("cache"), *flags) as mount:
            Readers(reference, tally, [mount]).read_everything()
