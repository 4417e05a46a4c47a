"""These benchmarks measure daily use on a full cache: runs that share a mount, shims and `env`."""

import contextlib
import json
import os
import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from harness.corpus import SHELL_PACKAGES
from harness.mount import prefetch
from harness.network import nginx, url
from harness.package_index import package_index
from harness.testbed import Testbed, expect

from .report import Row, at_most, duration, size_ratio, time_ratio
from .startup import source_flags
from .timing import medians, run_job, run_workload, timed

PARALLEL_RUNS = 30
PYTHON_JOB = "import json, sqlite3, ssl, sys; print(42, flush=True); sys.stdin.read()"


class Login:
    """A user's runtime folder, and a full cache folder."""

    def __init__(self, testbed: Testbed) -> None:
        source = source_flags(testbed, url(nginx(testbed, testbed.corpus.folder / "cache-zstd")))
        self.testbed, self.cache = testbed, testbed.path("cache")
        prefetch(testbed, self.cache, testbed.corpus.env, *source)
        self.flags = [*source, "--cache-dir", str(self.cache)]
        testbed.environment["XDG_RUNTIME_DIR"] = str(testbed.folder("runtime"))
        testbed.callback(self.end_mount)

    def end_mount(self) -> None:
        self.testbed.run(self.testbed.narfs, "unmount")


def measure(testbed: Testbed) -> Iterator[Row]:
    """Measures runs that share a mount, shims, `narfs env`, and the memory of parallel runs."""
    login = Login(testbed)
    yield from runs(testbed, login)
    yield from shims(testbed, login)
    yield memory(testbed, login)


def runs(testbed: Testbed, login: Login) -> Iterator[Row]:
    def native(name: str) -> float:
        os.sync()
        return timed(run_workload, testbed, testbed.corpus.files, name, True)

    def first(name: str) -> float:
        login.end_mount()
        return run_job(testbed, name, *login.flags)

    targets = {"a first run": 2.2, "a second run": 1.2, "`--linger 0`": 2.2}
    ratios: dict[str, list[float]] = {kind: [] for kind in targets}
    for name in testbed.corpus.workloads:
        again = partial(run_job, testbed, name, *login.flags)
        variants = partial(first, name), again, partial(again, "--linger", 0), partial(native, name)
        *times, bare = medians(7 * testbed.rounds, *variants)
        for kind, seconds in zip(targets, times, strict=True):
            ratios[kind].append(seconds / bare)
            yield time_ratio(f"{kind}: {name}; native in bubblewrap", seconds, bare)
    for kind, bound in targets.items():
        mean = geometric_mean(ratios[kind])
        yield Row(f"{kind}: the four, geometric mean", mean, "× the time", at_most(bound))


def shims(testbed: Testbed, login: Login) -> Iterator[Row]:
    index, coreutils = package_index(testbed, 100_000), testbed.corpus.paths["coreutils"]
    env = [testbed.narfs, "env", *login.flags, "--package-index", index]
    paths = testbed.corpus.shell_paths()
    folder = json.loads(testbed.run(*env, "--shell", "json", *paths))["NARFS_ENV"]

    def repeatedly(program: str, *prefix: object) -> float:
        """Returns the seconds for one call, as a shell inside `prefix` sees them."""
        loop = f"for i in {{1..50}}; do out=$({program} 42 42); done"
        script = f"start=$EPOCHREALTIME; {loop}; echo $out $start $EPOCHREALTIME"
        output, start, end = testbed.run(*prefix, script).split()
        expect(program, output, "42")
        return (float(end) - float(start)) / 50

    in_sandbox = testbed.corpus.sandbox(testbed.corpus.files, "")[:-1]
    ours, bare = medians(
        3 * testbed.rounds,
        partial(repeatedly, f"{folder}/seq", "bash", "-c"),
        partial(repeatedly, f"{coreutils}/bin/seq", *in_sandbox),
    )
    added, shown = (ours - bare) * 1000, (duration(ours), duration(bare))
    yield Row("`seq` by a shim of 18 packages; native", added, "ms more", at_most(5), *shown)

    names = [f"package{number * 1000}" for number in range(len(SHELL_PACKAGES))]
    for what, packages in [("store paths", paths), ("names among 100,000 commands", names)]:
        printing = partial(timed, testbed.run, *env, *packages)
        printing()
        [seconds] = medians(10 * testbed.rounds, printing)
        yield Row(f"`narfs env` again, for 18 {what}", seconds * 1000, "ms", at_most(15))


def memory(testbed: Testbed, login: Login) -> Row:
    corpus = testbed.corpus
    words = [word for path in corpus.shell_paths() for word in ("--path", path)]
    script = f"exec python3.11 -c '{PYTHON_JOB}'"
    run = [str(testbed.narfs), "run", "--pure", *login.flags, *words, "--", "bash", "-c", script]

    def used_by(command: list[str]) -> Callable[[], float]:
        def used() -> float:
            login.end_mount()
            for folder in (login.cache, corpus.files, testbed.narfs):
                drop_pages(folder)
            before = memory_in_use()
            with running(testbed, command):
                return memory_in_use() - before

        return used

    native = corpus.sandbox(corpus.files, script, shell_shape=True)
    ours, bare = medians(testbed.rounds, used_by(run), used_by(native))
    what = f"memory of {PARALLEL_RUNS} runs of Python, with the page cache; native"
    return size_ratio(what, ours, bare, at_most(1.3))


@contextlib.contextmanager
def running(testbed: Testbed, command: list[str]) -> Iterator[None]:
    """Keeps that many copies of the Python job waiting."""
    pipe = subprocess.PIPE
    with contextlib.ExitStack() as stack:
        start = partial(subprocess.Popen, env=testbed.environment, stdin=pipe, stdout=pipe)
        jobs = [stack.enter_context(start(command)) for _ in range(PARALLEL_RUNS)]
        for job in jobs:
            expect("the Python job", job.stdout and job.stdout.readline(), b"42\n")
        yield


def drop_pages(place: Path) -> None:
    os.sync()
    for file in [place, *place.rglob("*")]:
        if file.is_file() and not file.is_symlink():
            with file.open("rb") as opened:
                os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def memory_in_use() -> float:
    """Returns the bytes that the machine's programs, files and kernel data take."""
    # The kernel updates these counts once a second.
    time.sleep(1.5)
    fields = dict(line.split(":") for line in Path("/proc/meminfo").read_text().splitlines())
    kinds = ("AnonPages", "Cached", "Slab", "KernelStack", "PageTables")
    return 1024 * sum(int(fields[kind].split()[0]) for kind in kinds)
