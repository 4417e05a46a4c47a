"""This module starts each engine with folders and a socket of its own, and words its commands."""

import abc
import json
import re
import tarfile
from collections.abc import Callable, Sequence
from pathlib import Path

from harness.servers import accepts
from harness.testbed import SCRIPTS, Testbed

EXAMPLES = SCRIPTS.parent / "examples/containers"
STORE = Path("/run/narfs/store")
DEVICE = ["--device", "narfs/store=default"]
VOLUME = ["--volume", f"{STORE}:/nix/store:ro"]
# Even a restricted virtual machine allows these limits.
LIMITS = ["--ulimit", "nofile=1024:1024", "--ulimit", "nproc=1024:1024"]
# The user is not the one that runs narfs, so the mount must let others in.
USER = ["--user", "1000"]

# A build makes an image with the file /answer, and saves it as an archive at the given path.
Build = Callable[[Path], None]


class Engine(abc.ABC):
    program: str
    # This is the first release under test that takes the store as a CDI device.
    cdi_since: tuple[int, int]
    bind_flags: Sequence[str] = VOLUME

    def __init__(self, testbed: Testbed, cgroup: str) -> None:
        self.testbed = testbed
        self.cgroup = f"/{cgroup}"
        # The scratch folder's name may be too long for a socket.
        self.state = Path("/run", f"{type(self).__name__.lower()}-state")
        self.state.mkdir()
        banner = testbed.run(self.program, "--version")
        self.version: str = re.findall(r"\d+\.\d+\.\d+", banner)[0]
        self.release = tuple(map(int, self.version.split(".")))
        self.has_cdi = self.release >= self.cdi_since
        self.configure_buildah()
        self.start()

    def configure_buildah(self) -> None:
        """Writes the settings of buildah, which podman shares."""
        storage, engine = self.state / "storage.conf", self.state / "containers.conf"
        storage.write_text(
            f"[storage]\ndriver = 'vfs'\ngraphroot = '{self.state}/graph'\n"
            f"runroot = '{self.state}/run'\n"
        )
        # Buildah 1.39, which also builds for podman 5.4, looks only in /etc/cdi by default.
        is_1_39 = " 1.39." in self.testbed.run("buildah", "--version")
        spec_dirs = "cdi_spec_dirs = ['/etc/cdi', '/run/cdi']\n" if is_1_39 else ""
        engine.write_text(
            "[engine]\nruntime = 'runc'\ncgroup_manager = 'cgroupfs'\nevents_logger = 'none'\n"
            f"tmp_dir = '{self.state}/tmp'\n{spec_dirs}"
        )
        self.testbed.environment.update(
            CONTAINERS_STORAGE_CONF=str(storage),
            CONTAINERS_CONF=str(engine),
            PODMAN_IGNORE_CGROUPSV1_WARNING="1",
        )

    def start(self) -> None:  # noqa: B027 (Not every engine has a daemon.)
        """Starts the engine's daemons, which end when the testbed closes."""

    @abc.abstractmethod
    def command(self, flags: Sequence[str]) -> list[object]:
        """Returns the words that run the program after them in a container with an empty root."""

    def builds(self) -> dict[str, Build]:
        return {}

    def empty_root(self) -> Path:
        root = self.state / f"root-{next(self.testbed.serial)}"
        root.mkdir(mode=0o755)
        return root

    def confinement(self) -> list[str]:
        return ["--network", "none", "--cgroup-parent", self.new_cgroup(), *LIMITS]

    def new_cgroup(self) -> str:
        # A build runs in the parent cgroup itself, which cgroup v1 refuses once it has children.
        return f"{self.cgroup}/{self.program}-{self.version}-{next(self.testbed.serial)}"

    def build_with_device(self, archive: Path) -> None:
        context = self.testbed.folder("context")
        tools = f"{self.testbed.corpus.env}/bin"
        step = json.dumps([f"{tools}/bash", "-c", f"{tools}/jq -n '6 * 7' >/answer"])
        (context / "Containerfile").write_text(f"FROM scratch\nRUN {step}\n")
        tag = ["--tag", "by-device"]
        self.testbed.run(self.program, "build", *self.confinement(), *DEVICE, *tag, context)
        self.testbed.run(self.program, "push", "by-device", f"docker-archive:{archive}")

    def build_example(self, archive: Path) -> None:
        example = [EXAMPLES / "build-image", STORE, self.testbed.corpus.env]
        self.testbed.run(*example, *LIMITS, "--tag", "answer")
        self.testbed.run("buildah", "push", "answer", f"docker-archive:{archive}:answer:latest")

    def start_containerd(self) -> Path:
        socket, config = self.state / "containerd.sock", self.state / "containerd.toml"
        # These plugins would listen on a port, and write to /opt.
        unwanted = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]
        config.write_text(f"version = 2\ndisabled_plugins = {json.dumps(unwanted)}\n")
        self.testbed.keep_running(
            "containerd", "--config", config, "--address", socket,
            "--root", self.state / "containerd-root", "--state", self.state / "containerd-state",
            ready=lambda: accepts(socket),
        )  # fmt: skip
        return socket


class Podman(Engine):
    program = "podman"
    cdi_since = (4, 3)

    def command(self, flags: Sequence[str]) -> list[object]:
        run = ["podman", "run", "--rm", "--interactive", *self.confinement(), *USER, *flags]
        return [*run, "--rootfs", self.empty_root()]

    def builds(self) -> dict[str, Build]:
        builds: dict[str, Build] = {"podman build --volume": self.build_with_volume}
        if self.release >= (5, 4):
            builds["podman build --device"] = self.build_with_device
        return builds

    def build_with_volume(self, archive: Path) -> None:
        tools = ["--volume", f"{STORE / Path(self.testbed.corpus.env).name}/bin:/tools:ro"]
        flags = [*self.confinement(), *VOLUME, *tools, "--tag", "by-volume"]
        self.testbed.run("podman", "build", *flags, EXAMPLES)
        self.testbed.run("podman", "save", "--output", archive, "by-volume")


class Buildah(Engine):
    program = "buildah"
    cdi_since = (1, 39)

    def command(self, flags: Sequence[str]) -> list[object]:
        # `buildah from` takes the volumes and devices of every later `buildah run`.
        container = self.testbed.run("buildah", "from", *self.confinement(), *flags, "scratch")
        return ["buildah", "run", "--network", "none", *USER, container, "--"]

    def builds(self) -> dict[str, Build]:
        builds: dict[str, Build] = {"buildah build --volume": self.build_example}
        if self.has_cdi:
            builds["buildah build --device"] = self.build_with_device
        return builds


class Docker(Engine):
    program = "dockerd"
    cdi_since = (26, 1)

    def start(self) -> None:
        socket, config = self.state / "docker.sock", self.state / "daemon.json"
        # Newer releases have CDI on by default.
        needs_switch = self.has_cdi and self.release < (28, 5)
        config.write_text(json.dumps({"features": {"cdi": True}} if needs_switch else {}))
        self.testbed.environment["DOCKER_HOST"] = f"unix://{socket}"
        self.testbed.keep_running(
            "dockerd", "--config-file", config, "--host", f"unix://{socket}",
            "--containerd", self.start_containerd(), "--pidfile", self.state / "docker.pid",
            "--data-root", self.state / "data", "--exec-root", self.state / "exec",
            "--storage-driver", "vfs", "--cgroup-parent", self.cgroup,
            "--exec-opt", "native.cgroupdriver=cgroupfs", "--bridge=none", "--iptables=false",
            "--ip6tables=false", "--ip-forward=false", "--ip-masq=false",
            ready=lambda: accepts(socket),
        )  # fmt: skip
        empty = self.state / "empty.tar"
        tarfile.open(empty, "w").close()
        self.testbed.run("docker", "import", empty, "empty")

    def command(self, flags: Sequence[str]) -> list[object]:
        run = ["docker", "run", "--rm", "--interactive", *self.confinement()]
        return [*run, *USER, *flags, "empty"]

    def builds(self) -> dict[str, Build]:
        return {
            "docker run, then docker commit": self.build_by_commit,
            "buildah build, then docker load": self.build_by_load,
        }

    def build_by_commit(self, archive: Path) -> None:
        tools = f"{self.testbed.corpus.env}/bin"
        step = [f"{tools}/bash", "-c", f"{tools}/jq -n '6 * 7' >/answer"]
        store = DEVICE if self.has_cdi else VOLUME
        self.testbed.run(
            "docker", "run", "--name", "step", *self.confinement(), *store, "empty", *step
        )
        self.testbed.run("docker", "commit", "step", "committed")
        self.testbed.run("docker", "save", "--output", archive, "committed")

    def build_by_load(self, archive: Path) -> None:
        built = self.testbed.path("built.tar")
        self.build_example(built)
        self.testbed.run("docker", "load", "--input", built)
        self.testbed.run("docker", "save", "--output", archive, "answer")


class Containerd(Engine):
    program = "containerd"
    cdi_since = (2, 1)
    bind_flags = ("--mount", f"type=bind,src={STORE},dst=/nix/store,options=rbind:ro")

    def start(self) -> None:
        self.socket = self.start_containerd()

    def command(self, flags: Sequence[str]) -> list[object]:
        root = self.empty_root()
        run = ["ctr", "--address", self.socket, "run", "--rm", *flags]
        return [*run, "--cgroup", self.new_cgroup(), "--rootfs", root, root.name]


ENGINES: dict[str, type[Engine]] = {
    "podman": Podman,
    "buildah": Buildah,
    "docker": Docker,
    "containerd": Containerd,
}
