"""This module checks the `unpack` backend in containers that have their engine's defaults."""

import functools
import json
import os
import platform
import re
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from harness.testbed import Testbed, expect

from .drivers import EXAMPLES, LIMITS, Engine
from .images import files_by_layer

USED, UNUSED = ("make", "jq"), "sqlite3"
MAKEFILE = "answer:\n\tjq -n '6 * 7' >answer; echo /nix/store/* >>answer\n"


class Builder:
    """Builds and runs images with one engine."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.testbed = engine, engine.testbed
        self.program = "docker" if engine.program == "dockerd" else engine.program
        self.context = self.testbed.folder("context")
        system, paths = f"{platform.machine()}-linux", self.testbed.corpus.paths
        packages = [{"name": it, "systems": {system: [paths[it]]}} for it in (UNUSED, *USED)]
        lock = {"narfs-lock": 1, "packages": packages}
        (self.context / "narfs.lock").write_text(json.dumps(lock))
        (self.context / "Makefile").write_text(MAKEFILE)

    @functools.cached_property
    def base(self) -> str:
        """Returns an image with narfs, a shell, and a binary cache of the lock's packages."""
        return self.build_base("base", has_packages=True)

    def build_base(self, name: str, has_packages: bool) -> str:
        context = self.testbed.folder("base")
        root = context / "root"
        for program, place in [(self.testbed.narfs, "bin/narfs"), (Path("/bin/sh"), "bin/sh")]:
            libraries = re.findall(r"(/\S+) \(0x", self.testbed.run("ldd", program))
            for file, inside in [(program, place), *((it, it[1:]) for it in libraries)]:
                (root / inside).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(file, root / inside)
        copy_cache(self.testbed, root / "source", [UNUSED, *USED] if has_packages else [])
        settings = f"NARFS_STORE=file:///source NARFS_TRUSTED_PUBLIC_KEYS={self.testbed.corpus.key}"
        (context / "Containerfile").write_text(f"FROM scratch\nCOPY root /\nENV {settings}\n")
        return self.build(name, context / "Containerfile", context)

    def build(self, name: str, file: Path, context: Path, *flags: str) -> str:
        tag = f"localhost/{name}"
        # Docker's daemon has no bridge here, and a cgroup of its own already.
        confinement = (
            ["--network", "none"] if self.program == "docker" else self.engine.confinement()
        )
        command = [self.program, "build", *confinement, *flags, "--tag", tag, "--file", file]
        self.testbed.run(*command, context)
        return tag

    def build_example(self, example: str, base: str) -> str:
        file, name = EXAMPLES / f"{example}.Containerfile", f"image-{next(self.testbed.serial)}"
        return self.build(name, file, self.context, "--build-arg", f"BASE={base}")

    def layers(self, image: str) -> list[dict[str, bytes]]:
        archive = self.testbed.path("image.tar")
        if self.program == "buildah":
            self.testbed.run("buildah", "push", image, f"docker-archive:{archive}")
        else:
            self.testbed.run(self.program, "save", "--output", archive, image)
        return files_by_layer(archive)

    def run(self, image: str, flags: list[str], *command: str) -> str:
        if self.program != "buildah":
            run = [self.program, "run", "--rm", *self.engine.confinement(), *flags]
            return self.testbed.run(*run, image, *command)
        cgroup = ["--cgroup-parent", self.engine.new_cgroup(), *LIMITS]
        container = self.testbed.run("buildah", "from", *cgroup, image)
        run = ["buildah", "run", "--network", "none", *flags]
        return self.testbed.run(*run, container, "--", *command)


def copy_cache(testbed: Testbed, target: Path, packages: list[str]) -> None:
    source = testbed.corpus.folder / "cache-zstd"
    (target / "nar").mkdir(parents=True)
    shutil.copy(source / "nix-cache-info", target)
    pending = [Path(testbed.corpus.paths[package]).name for package in packages]
    while pending:
        digest = pending.pop()[:32]
        if (target / f"{digest}.narinfo").exists():
            continue
        lines = (source / f"{digest}.narinfo").read_text().splitlines()
        fields = {key: value.strip() for key, _, value in (it.partition(":") for it in lines)}
        pending += fields["References"].split()
        for name in (f"{digest}.narinfo", f"{digest}.ls", fields["URL"]):
            shutil.copy(source / name, target / name)


def expect_lazy(testbed: Testbed, answer: str) -> None:
    """Takes what the Makefile has written."""
    result, *paths = answer.split()
    unpacked = [testbed.corpus.paths[package] in paths for package in (*USED, UNUSED)]
    expect("the answer, and what was unpacked", (result, unpacked), ("42", [True, True, False]))


def builds_lazily(builder: Builder) -> None:
    # The second base has an empty source, so all must come from the cache mount.
    for base in (builder.base, builder.build_base("no-source", has_packages=False)):
        layer = builder.layers(builder.build_example("build", base))[-1]
        # Buildah puts all steps of a file into one layer.
        written = set(layer) - {"src/narfs.lock", "src/Makefile"}
        expect("the files of the step's layer", written, {"src/answer"})
        expect_lazy(builder.testbed, layer["src/answer"].decode())


def runs_lazily(builder: Builder, user: int) -> None:
    work, volume = (builder.testbed.folder(name) for name in ("work", "volume"))
    shutil.copytree(builder.context, work, dirs_exist_ok=True)
    start_in = "--workingdir" if builder.program == "buildah" else "--workdir"
    flags = ["--volume", f"{work}:/work", start_in, "/work"]
    if user:
        flags += ["--user", str(user), "--volume", f"{volume}:/nix"]
        for folder in (work, volume):
            os.chown(folder, user, user)
    builder.run(builder.base, flags, "narfs", "run", "--env", "narfs.lock", "--", "make")
    expect_lazy(builder.testbed, (work / "answer").read_text())


def mounts_with_privileges(builder: Builder) -> None:
    jq, flags = builder.testbed.corpus.paths["jq"], ["--device", "/dev/fuse"]
    script = "jq -n '6 * 7'; while read -r _ on kind _; do echo $on=$kind; done </proc/mounts"
    command = ["narfs", "run", "--path", jq, "--", "/bin/sh", "-c", script]
    said = builder.run(builder.base, [*flags, "--cap-add", "SYS_ADMIN"], *command).split()
    expect("the answer, by FUSE", (said[0], "/nix/store=fuse.narfs" in said), ("42", True))


def makes_an_image_from_scratch(builder: Builder) -> None:
    image, jq = builder.build_example("scratch", builder.base), builder.testbed.corpus.paths["jq"]
    files = [name for layer in builder.layers(image) for name in layer]
    expect("files outside the store", [it for it in files if not it.startswith("nix/store/")], [])
    expect("jq's output", builder.run(image, [], f"{jq}/bin/jq", "-n", "6 * 7"), "42")


def checks(engine: Engine) -> Iterator[tuple[str, Callable[[], None]]]:
    if engine.program == "containerd":
        return
    builder, partial = Builder(engine), functools.partial
    yield "with no FUSE, a run is lazy as root", partial(runs_lazily, builder, 0)
    yield "and as uid 1000, with a volume on /nix", partial(runs_lazily, builder, 1000)
    if builder.program != "buildah":
        yield "with the device and SYS_ADMIN, it mounts", partial(mounts_with_privileges, builder)
    # Debian has no BuildKit for the oldest Docker.
    if builder.program != "docker" or engine.release >= (26,):
        yield "a RUN step is lazy, and fetches nothing again", partial(builds_lazily, builder)
    yield "`unpack` makes an image from scratch", partial(makes_an_image_from_scratch, builder)
