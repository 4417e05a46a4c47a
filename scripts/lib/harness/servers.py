"""This module provides local Nix daemons to fetch from."""

import socket
import tempfile
from pathlib import Path

from .testbed import NIX, Testbed


def socket_path(testbed: Testbed) -> Path:
    # The scratch folder's name may be too long for a socket.
    return Path(testbed.enter_context(tempfile.TemporaryDirectory()), "socket")


def accepts(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0


def nix_daemon(testbed: Testbed, root: Path) -> str:
    """Serves the store at `root` until the testbed closes, and returns its URL."""
    # Two connections that both set a new database up can find it half written.
    if not (root / "nix/var/nix/db/schema").exists():
        testbed.run("nix-store", "--store", root, "--init")
    path = socket_path(testbed)
    env = {"NIX_DAEMON_SOCKET_PATH": str(path)}
    testbed.keep_running("nix-daemon", "--store", root, env=env, ready=lambda: accepts(path))
    return f"unix://{path}"


def piped_daemon(root: Path) -> str:
    """For `localhost`, Nix and narfs both start the daemon themselves, with no ssh."""
    return f"ssh-ng://localhost?remote-program={NIX}/nix-daemon&remote-store={root}"
