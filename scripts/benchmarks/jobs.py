"""Short jobs on fresh machines."""

import os
import signal
import time
from collections.abc import Iterator
from functools import partial

from harness.lab import Failure, Lab, expect
from harness.mount import mounted, prefetch
from harness.network import SlowLink, nginx, url

from .report import Row, at_least, at_most, duration, under
from .startup import gain, source, substitute, with_profiles
from .timing import medians, timed

KILLS = 20


def measure(lab: Lab) -> Iterator[Row]:
    """`narfs run`, profiles, and the pause after a crash"""
    port = nginx(lab, lab.corpus.folder / "cache-zstd")
    flags = source(lab, url(port))
    yield run_overhead(lab, flags)
    yield pause(lab, flags)
    link = SlowLink(lab, port, 1000)
    [nix] = medians(lab.rounds, partial(substitute, lab, link.url))
    ours = with_profiles(lab, link.url)
    yield from gain(lab, f"{link.name}, with a profile", ours, nix, at_least(5))


def run_overhead(lab: Lab, flags: list[str]) -> Row:
    run = [lab.narfs, "run", "--cache-dir", lab.path("cache"), *flags, "--"]
    expect("jq under `narfs run`", lab.run(*run, f"{lab.corpus.env}/bin/jq", "-n", "6*7"), "42")
    os.sync()
    sides = partial(timed, lab.run, *run, "true"), partial(timed, lab.run, "true")
    ours, bare = medians(10 * lab.rounds, *sides)
    added = (ours - bare) * 1000
    return Row("`narfs run -- true`", added, "ms more", at_most(25), duration(ours), duration(bare))


def pause(lab: Lab, flags: list[str]) -> Row:
    cache = lab.path("cache")
    prefetch(lab, cache, lab.corpus.env, *flags)
    # Files that nothing has read yet, so that only a live worker can give their bytes.
    files = [f for f in lab.corpus.files.glob("*/share/doc/*/copyright") if not f.is_symlink()]
    pauses = []
    with mounted(lab, cache, *flags) as mount:
        for truth in sorted(files)[:KILLS]:
            with (mount.point / truth.relative_to(lab.corpus.files)).open("rb") as file:
                worker = mount.status("pid")
                start = time.perf_counter()
                os.kill(worker, signal.SIGKILL)
                contents = file.read()
                pauses.append(time.perf_counter() - start)
            expect(f"{truth} is the same across a kill", contents == truth.read_bytes(), True)
            if mount.status("pid") == worker:
                raise Failure("the worker outlived SIGKILL")
    what = f"longest pause of a read over {len(pauses)} kills of the worker"
    return Row(what, max(pauses) * 1000, "ms", under(200))
