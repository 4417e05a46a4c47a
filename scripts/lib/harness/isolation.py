"""This module gives a test a root, a /tmp, processes and a loopback network of its own."""

import functools
import os
import ssl
import sys
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from harness.corpus import Corpus
from harness.testbed import DEV

REPO = Path(__file__).resolve().parents[3]
CORPUS = Corpus(DEV / "corpus")
DEVICES = ("--proc", "/proc", "--dev", "/dev", "--dev-bind", "/dev/fuse", "/dev/fuse")


def require(holds: bool, otherwise: str) -> None:
    if not holds:
        sys.exit(f"{Path(sys.argv[0]).name}: {otherwise}")


def isolate(binary: Path) -> Path:
    """Starts this script again in new namespaces, and returns the path that `binary` has there.

    Every mount and process of the script ends with it. The machine's /nix is not there.
    """
    inside = Path("/under-test/narfs")
    if binary != inside:
        restart(binary, inside)
    return inside


def restart(binary: Path, inside: Path) -> None:
    shown = ["/usr", "/bin", "/sbin", "/lib", "/lib64", "/etc", sys.base_prefix, REPO, DEV]
    argv = [
        "bwrap", "--unshare-user", "--unshare-net", "--unshare-pid", "--die-with-parent",
        "--uid", "0", "--gid", "0", "--cap-add", "ALL", *DEVICES, "--tmpfs", "/tmp",
        *(word for path in shown for word in ("--ro-bind-try", str(path), str(path))),
        "--ro-bind", str(binary.resolve()), str(inside), "--chdir", "/tmp", "--clearenv",
        "--setenv", "PATH", "/usr/bin:/bin", "--setenv", "NARFS_DEV", str(DEV),
        os.path.realpath(sys.executable), os.path.realpath(sys.argv[0]), str(inside),
    ]  # fmt: skip
    os.execvp(argv[0], argv)


class Server:
    """Serves a folder on loopback, and notes the path of each request."""

    def __init__(self, folder: Path, tls: ssl.SSLContext | None = None) -> None:
        requests: list[str] = []

        class Handler(SimpleHTTPRequestHandler):
            def log_message(self, format: str, *args: object) -> None:
                requests.append(self.path)

        handler = functools.partial(Handler, directory=str(folder))
        server = ThreadingHTTPServer(("127.0.0.1", 0), handler)
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        self.requests = requests
        self.port = server.server_port
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self.port}"
