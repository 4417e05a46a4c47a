"""This module moves the running script into a network and a mount table of its own."""

import atexit
import contextlib
import ctypes
import fcntl
import functools
import os
import signal
import socket
import struct
from pathlib import Path

from .testbed import Failure

CLONE_NEWNS, CLONE_NEWUSER, CLONE_NEWNET = 0x20000, 0x10000000, 0x40000000
MS_REC, MS_PRIVATE = 0x4000, 0x40000
SIOCSIFFLAGS, IFF_UP = 0x8914, 1


@functools.cache
def enter_private_network() -> None:
    """Leaves the machine's network for good. Call it before any server or thread is started.

    The namespaces have no names, so they end with their last process.
    """
    libc = ctypes.CDLL(None, use_errno=True)
    user, group = os.geteuid(), os.getegid()
    if libc.unshare(CLONE_NEWNET | CLONE_NEWNS | (CLONE_NEWUSER if user else 0)):
        raise Failure(f"cannot make namespaces: {os.strerror(ctypes.get_errno())}")
    atexit.register(end_stragglers, Path("/proc/self/ns/net").readlink())
    if user:
        # Only root keeps its capabilities across an exec, and `ip` needs them.
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"0 {user} 1")
        Path("/proc/self/gid_map").write_text(f"0 {group} 1")
    if libc.mount(None, b"/", None, ctypes.c_ulong(MS_REC | MS_PRIVATE), None):
        raise Failure(f"cannot make the mounts private: {os.strerror(ctypes.get_errno())}")
    with socket.socket() as handle:
        fcntl.ioctl(handle, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))


def is_in_private_network() -> bool:
    return enter_private_network.cache_info().currsize > 0


def end_stragglers(network: Path) -> None:
    """Ends what an interrupted command left. All in this namespace descend from this script."""
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if int(process.name) != os.getpid() and (process / "ns/net").readlink() == network:
                os.kill(int(process.name), signal.SIGKILL)
