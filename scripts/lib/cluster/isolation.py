"""This module keeps the cluster apart from the machine's cgroups, files, network and sysctls."""

import contextlib
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

from engines.isolation import CGROUPS, mount, overlay_etc, remove_cgroups
from harness.testbed import Failure

NODE, ADDRESS, BRIDGE = "node", "10.244.0.1", "cni0"
# The kubelet would write these for the whole machine.
SYSCTLS = {
    "vm/overcommit_memory": 1,
    "vm/panic_on_oom": 0,
    "kernel/panic": 10,
    "kernel/panic_on_oops": 1,
    "kernel/keys/root_maxkeys": 1_000_000,
    "kernel/keys/root_maxbytes": 25_000_000,
}


def sysctls() -> dict[str, str]:
    return {name: Path("/proc/sys", name).read_text() for name in SYSCTLS}


def hierarchies() -> dict[str, tuple[Path, str]]:
    """Returns the mount point of each cgroup hierarchy and our place in it, by its controllers."""
    lines = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    if len(lines) == 1:
        # A cgroup v2 that has processes, as ours does, can give its children no controllers.
        return {"": (CGROUPS, "")}
    return {
        controllers: (CGROUPS / (controllers.removeprefix("name=") or "unified"), own.lstrip("/"))
        for _, controllers, own in lines
    }


@contextlib.contextmanager
def new_cgroups(name: str) -> Iterator[list[Path]]:
    """Makes a cgroup in each hierarchy, in which the cluster's own will lie."""
    groups = [top / own / name for top, own in hierarchies().values() if top.exists()]
    try:
        for group in groups:
            group.mkdir()
            for file in ("cpuset.cpus", "cpuset.mems"):
                if (group / file).exists() and (group.parent / file).exists():
                    (group / file).write_text((group.parent / file).read_text())
        yield groups
    finally:
        remove_cgroups(groups)


def join(groups: list[Path]) -> None:
    for group in groups:
        (group / "cgroup.procs").write_text("0")


def enter(programs: Path, disk: Path) -> None:
    """Makes the new namespaces look like a fresh node."""
    if os.getpid() != 1:
        raise Failure("these mounts belong in the namespaces that test-kubernetes makes")
    remount_cgroups()
    for point in ("/run", "/dev/shm"):
        mount("tmpfs", point, "mode=755")
    overlay_etc()
    Path("/etc/hosts").write_text(f"127.0.0.1 localhost\n{ADDRESS} {NODE}\n")
    for name in ("lib", "log", "cache"):
        (disk / name).mkdir()
        run("mount", "--bind", disk / name, f"/var/{name}")
    # A pod with a user namespace may mount /proc only if some mount of it hides nothing.
    Path("/run/proc").mkdir()
    mount("proc", "/run/proc", "rw")
    for name, value in SYSCTLS.items():
        (stand_in := Path("/run", name.replace("/", "."))).write_text(f"{value}\n")
        run("mount", "--bind", stand_in, f"/proc/sys/{name}")
    run("hostname", NODE)
    run("ip", "link", "set", "lo", "up")
    run("ip", "link", "add", BRIDGE, "address", "02:00:00:00:00:01", "type", "bridge")
    run("ip", "address", "add", f"{ADDRESS}/24", "dev", BRIDGE)
    run("ip", "link", "set", BRIDGE, "up")
    mount("overlay", "/usr", f"ro,lowerdir={programs}/usr:/usr")
    run("mount", "--make-rshared", "/")


def remount_cgroups() -> None:
    """Shows our own cgroups as the roots, so that the pods' cgroups land in them."""
    mounted = {key: top for key, (top, _) in hierarchies().items() if top.exists()}
    run("umount", "--recursive", CGROUPS)
    if list(mounted.values()) == [CGROUPS]:
        mount("cgroup2", str(CGROUPS), "rw")
        (CGROUPS / "init").mkdir()
        return join([CGROUPS / "init"])
    mount("tmpfs", str(CGROUPS), "mode=755")
    for controllers, top in mounted.items():
        top.mkdir()
        options = f"none,{controllers}" if controllers.startswith("name=") else controllers
        mount("cgroup" if controllers else "cgroup2", str(top), options or "rw")
    return None


def run(*argv: object) -> None:
    subprocess.run([str(word) for word in argv], check=True)
