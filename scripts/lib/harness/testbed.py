"""A testbed owns a scratch folder, a clean environment and the processes started in it."""

import contextlib
import itertools
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, TypeVar

from .corpus import Corpus

SCRIPTS = Path(__file__).resolve().parents[2]
CACHE_HOME = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
DEV = Path(os.environ.get("NARFS_DEV") or CACHE_HOME / "narfs-dev").resolve()
NIX = DEV / "nix-trixie/bin"
NIX_CONF = "build-users-group =\nexperimental-features = nix-command\nsubstituters =\n"
COMMAND_TIMEOUT = 600

T = TypeVar("T")


class Failure(Exception):
    """A command failed or gave a wrong result, so no figure can be trusted."""


def expect(what: str, found: T, wanted: T) -> None:
    if found != wanted:
        raise Failure(f"{what}: expected {wanted!r}, found {found!r}")


def wait_for(what: str, ready: Callable[[], object], seconds: float = 20) -> None:
    deadline = time.monotonic() + seconds
    while not ready():
        if time.monotonic() > deadline:
            raise Failure(f"waited {seconds} s in vain for {what}")
        time.sleep(0.002)


def remove(folder: Path) -> None:
    # Nix's folders are read-only, and a leftover mount must not be entered.
    writable = ["-xdev", "-type", "d", "!", "-perm", "-u+w", "-exec", "chmod", "u+w", "{}", "+"]
    subprocess.run(["find", folder, *writable], check=True)
    subprocess.run(["rm", "-rf", "--one-file-system", folder], check=True)


def prepare(binary: Path | None, *parts: str) -> Path:
    """Sets up `parts`, or else all, and returns `binary` or else a fresh release build."""
    # SIGTERM raises KeyboardInterrupt, so that the clean-up runs after a `kill` too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if subprocess.run([SCRIPTS / "setup", *parts], stdout=sys.stderr).returncode:
        raise Failure("scripts/setup failed")
    if binary:
        return binary.resolve()
    build = ["bash", "-c", '. "$0" && build_narfs', str(SCRIPTS / "lib/common.sh")]
    built = subprocess.run(build, stdout=subprocess.PIPE, text=True)
    if built.returncode:
        raise Failure("narfs does not build")
    return Path(built.stdout.strip())


class Testbed(contextlib.ExitStack):
    def __init__(self, narfs: Path, rounds: int = 1, parent: Path = DEV) -> None:
        super().__init__()
        self.narfs = narfs
        self.rounds = rounds
        self.shows_stderr = False
        self.corpus = Corpus(DEV / "corpus")
        self.serial = itertools.count()
        self.restarts: list[Callable[[], None]] = []
        # The scratch folder is beside the corpus, so that both are on one filesystem.
        self.scratch = Path(tempfile.mkdtemp(prefix="run-", dir=parent))
        self.callback(remove, self.scratch)
        home = self.folder("home")
        (home / "nix.conf").write_text(NIX_CONF)
        self.environment = {
            "PATH": f"{NIX}:{os.environ['PATH']}:/usr/sbin:/sbin",
            "HOME": str(home),
            "NIX_CONF_DIR": str(home),
            "NIX_STATE_DIR": str(home / "state"),
            "NIX_USER_CONF_FILES": os.devnull,
            "NARFS_CONFIG": os.devnull,
        }

    def path(self, name: str) -> Path:
        """Returns an unused path in the scratch folder."""
        return self.scratch / f"{next(self.serial)}-{name}"

    def folder(self, name: str) -> Path:
        path = self.path(name)
        path.mkdir(mode=0o755)
        return path

    def run(
        self,
        *argv: object,
        env: Mapping[str, str] | None = None,
        stdin: IO[bytes] | int = subprocess.DEVNULL,
    ) -> str:
        """Runs a command that must succeed, and returns its output."""
        words = [str(word) for word in argv]
        environment = self.environment | dict(env or {})
        pipe = subprocess.PIPE
        with subprocess.Popen(
            words, env=environment, stdin=stdin, stdout=pipe, stderr=pipe, text=True
        ) as process:
            # `communicate(timeout=)` polls for the exit, which would round timings up.
            watchdog = threading.Timer(COMMAND_TIMEOUT, process.kill)
            watchdog.start()
            try:
                output, errors = process.communicate()
            finally:
                watchdog.cancel()
                process.kill()
        if self.shows_stderr:
            sys.stderr.write(errors)
        if process.returncode:
            command = " ".join(words)[:500]
            raise Failure(f"{command} ended with {process.returncode}:\n{errors[-2000:]}")
        return output.strip()

    def keep_running(
        self, *argv: object, ready: Callable[[], object], env: Mapping[str, str] | None = None
    ) -> None:
        """Runs a server until the testbed closes. Calling `restarts[-1]` kills and restarts it."""
        running = self.enter_context(contextlib.ExitStack())
        process = running.enter_context(self.server(*argv, ready=ready, env=env))

        def restart() -> None:
            nonlocal process
            os.killpg(process.pid, signal.SIGKILL)
            running.close()
            process = running.enter_context(self.server(*argv, ready=ready, env=env))

        self.restarts.append(restart)

    @contextlib.contextmanager
    def server(
        self, *argv: object, ready: Callable[[], object], env: Mapping[str, str] | None = None
    ) -> Iterator[subprocess.Popen[bytes]]:
        """Runs a command, and whatever it starts, for the length of a `with` block."""
        log = self.path("log")
        with log.open("wb") as output:
            process = subprocess.Popen(
                [str(word) for word in argv],
                env=self.environment | dict(env or {}),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        try:
            wait_for(str(argv[0]), lambda: process.poll() is not None or ready())
            if process.poll() is not None:
                raise Failure(f"{argv[0]} did not start:\n{log.read_text()[-2000:]}")
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(process.pid, signal.SIGTERM)
                process.wait(10)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
