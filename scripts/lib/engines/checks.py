"""This module holds what narfs promises to the user of a container engine."""

import contextlib
import functools
import os
import re
import signal
import subprocess
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from harness.mount import Mount
from harness.testbed import Failure, Testbed, expect, wait_for

from .drivers import DEVICE, STORE, Build, Engine
from .images import files_by_layer

CONTAINER_SECONDS = 60


@contextlib.contextmanager
def cold_mount(testbed: Testbed) -> Iterator[Mount]:
    """Mounts the corpus with an empty cache, where the systemd unit would."""
    STORE.mkdir(parents=True, exist_ok=True)
    testbed.run(
        testbed.narfs, "mount", STORE, "--daemon", "--cdi", "--cache-dir", testbed.path("cache"),
        "--store", f"file://{testbed.corpus.folder}/cache-zstd",
        "--trusted-public-key", testbed.corpus.key,
    )  # fmt: skip
    try:
        yield Mount(testbed, STORE)
    finally:
        testbed.run(testbed.narfs, "unmount", STORE, "--lazy")
    wait_for("the CDI spec to go", lambda: not any(Path("/run/cdi").glob("*.json")))


def is_fetched(testbed: Testbed, package: str) -> bool:
    return STORE / Path(testbed.corpus.paths[package]).name in STORE.iterdir()


def answer(engine: Engine, flags: Sequence[str]) -> str:
    jq = f"{engine.testbed.corpus.env}/bin/jq"
    return engine.testbed.run(*engine.command(flags), jq, "-n", "6 * 7")


def finds_nothing_without_the_store(engine: Engine, _: Mount) -> None:
    """Shows that the other checks get their programs through the flags that they pass."""
    try:
        answer(engine, [])
    except Failure as failure:
        if "/bin/jq: no such file" not in str(failure):
            raise
    else:
        raise Failure("jq ran in a container that was given no store")


def runs_a_program(engine: Engine, flags: Sequence[str], _: Mount) -> None:
    expect("jq's output", answer(engine, flags), "42")
    fetched = [is_fetched(engine.testbed, package) for package in ("jq", "git")]
    expect("whether jq and git were fetched", fetched, [True, False])


def survives_a_crash(engine: Engine, flags: Sequence[str], mount: Mount) -> None:
    testbed = engine.testbed
    tools = f"{testbed.corpus.env}/bin"
    script = f"echo ready; read -r sum; {tools}/jq -n $sum"
    words = [*map(str, engine.command(flags)), f"{tools}/bash", "-c", script]
    log = testbed.path("output")
    with (
        log.open("wb") as output,
        subprocess.Popen(
            words, env=testbed.environment, stdin=subprocess.PIPE, stdout=output
        ) as container,
    ):
        try:
            wait_for(
                "the container",
                lambda: log.read_text() or container.poll() is not None,
                CONTAINER_SECONDS,
            )
            expect("the container's exit code before the crash", container.poll(), None)
            # Only a new worker can give the container a path that is not yet fetched.
            expect("whether jq was fetched before the crash", is_fetched(testbed, "jq"), False)
            worker = mount.status("pid")
            os.kill(worker, signal.SIGKILL)
            container.communicate(b"6*7\n", timeout=CONTAINER_SECONDS)
        except subprocess.TimeoutExpired:
            raise Failure("the container hangs after the crash") from None
        finally:
            container.kill()
    expect("the container's end", (container.returncode, log.read_text()), (0, "ready\n42\n"))
    expect("whether the worker is a new one", mount.status("pid") != worker, True)


def keeps_tools_out(engine: Engine, build: Build, _: Mount) -> None:
    archive = engine.testbed.path("image.tar")
    build(archive)
    files = {name: it for layer in files_by_layer(archive) for name, it in layer.items()}
    expect("the image's files", sorted(files), ["answer"])
    expect("/answer", files["answer"], b"42\n")
    expect("whether the build fetched jq", is_fetched(engine.testbed, "jq"), True)


def offers_the_device_to_builds_by_choice(engine: Engine, _: Mount) -> None:
    """Asks BuildKit, since `RUN --device` itself needs a frontend from a registry."""
    testbed = engine.testbed
    point = testbed.folder("point")
    flags = ["--daemon", "--offline", "--cdi=builds", "--cdi-for-builds"]
    testbed.run(testbed.narfs, "mount", point, *flags)
    try:
        for name, is_allowed in [("default", "false"), ("builds", "true")]:
            line = rf"narfs/store={name}\s+Automatically allowed: +{is_allowed}"
            shown = functools.partial(testbed.run, "docker", "buildx", "inspect")
            wait_for(line, lambda: re.search(line, shown()))  # noqa: B023 (It is called at once.)
    finally:
        testbed.run(testbed.narfs, "unmount", point)


def checks(engine: Engine) -> Iterator[tuple[str, Callable[[Mount], None]]]:
    partial = functools.partial
    yield "an empty root has no store", partial(finds_nothing_without_the_store, engine)
    ways = {"bind mount": engine.bind_flags} | ({"device": DEVICE} if engine.has_cdi else {})
    for way, flags in ways.items():
        yield f"a program runs, by {way}", partial(runs_a_program, engine, flags)
        yield f"a container survives a crash, by {way}", partial(survives_a_crash, engine, flags)
    for way, build in engine.builds().items():
        yield f"tools stay out of the image: {way}", partial(keeps_tools_out, engine, build)
    if engine.program == "dockerd" and engine.release >= (28, 5):
        check = partial(offers_the_device_to_builds_by_choice, engine)
        yield "BuildKit may use the device only with --cdi-for-builds", check
