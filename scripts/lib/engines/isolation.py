"""This module keeps the engines of one Debian suite apart from the machine."""

import contextlib
import os
import shutil
import subprocess
from pathlib import Path

from harness.testbed import Failure, wait_for

# Whatever an engine leaves running ends with the first process of the PID namespace.
UNSHARE = ["unshare", "--mount", "--net", "--uts", "--ipc", "--pid", "--kill-child", "--mount-proc"]
# This leaves out /usr/local, where the machine may have an engine of its own.
PATH = "/usr/sbin:/usr/bin"
CGROUPS = Path("/sys/fs/cgroup")


def mount(kind: str, point: str, options: str) -> None:
    subprocess.run(["mount", "-t", kind, "-o", options, kind, point], check=True)


def overlay_etc() -> None:
    for name in ("upper", "work"):
        Path("/run/etc", name).mkdir(parents=True)
    mount("overlay", "/etc", "lowerdir=/etc,upperdir=/run/etc/upper,workdir=/run/etc/work")


def enter(root: Path) -> None:
    """Hides the machine's sockets, images and engine settings, and shows the suite's programs."""
    if os.getpid() != 1:
        raise Failure("these mounts belong in the namespaces that test-engines makes")
    for point in ("/run", "/var/lib", "/var/cache", "/var/tmp", "/dev/shm"):
        mount("tmpfs", point, "mode=755")
    overlay_etc()
    for name in ("cdi", "cni", "containerd", "containers", "docker"):
        Path("/etc", name).mkdir(exist_ok=True)
        mount("tmpfs", f"/etc/{name}", "mode=755")
    shutil.copy(root / "etc/containers/policy.json", "/etc/containers")
    # The engines start each other by name, and each needs the libraries of its own suite.
    mount("overlay", "/usr", f"ro,lowerdir={root}/usr:/usr")


def remove_cgroup(name: str) -> None:
    """Removes the containers' parent cgroup, which no namespace takes with it."""
    remove_cgroups([*CGROUPS.glob(name), *CGROUPS.glob(f"*/{name}")])


def remove_cgroups(tops: list[Path]) -> None:
    def is_removed() -> bool:
        for folder, _, _ in (entry for top in tops for entry in os.walk(top, topdown=False)):
            # After an interruption, the last containers take a moment to end.
            with contextlib.suppress(OSError):
                Path(folder).rmdir()
        return not any(top.exists() for top in tops)

    wait_for("the containers' cgroups to empty", is_removed)
