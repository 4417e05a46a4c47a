"""These benchmarks look into many paths of an ordinary cache, and read few of them."""

import shutil
from collections.abc import Iterator
from functools import partial
from statistics import geometric_mean, median

from harness.testbed import NIX, Testbed, expect

from .link import Link
from .report import Row, at_least, at_most, megabytes, percentage, time_ratio
from .startup import source_flags
from .timing import cold_start, medians, run_workload
from .traffic import downloaded, size_of
from .walker import Walker

DERIVATION = """let env = builtins.storePath {env}; in derivation {{
  name = "answer"; system = builtins.currentSystem; PATH = "${{env}}/bin";
  builder = "${{env}}/bin/bash"; args = [ "-c" "test ! -e /usr && jq -n 6*7 > $out" ]; }}"""


def measure(testbed: Testbed) -> Iterator[Row]:
    """Measures the shell shape, a build in Nix's sandbox and `find`, on an ordinary cache."""
    folder = testbed.corpus.folder / "cache-zstd"
    link = Link(testbed, folder, 1000)
    yield from shell_shape_against_env(testbed, link)
    yield slowest_start(testbed, link)
    yield sandboxed_build(testbed, link)
    walker = Walker(testbed, testbed.corpus.files, testbed.corpus.names())
    walked = downloaded(testbed, link, partial(walker.walk, "stat"), "--listings", "trust")
    what = "downloaded to stat all, with `--listings trust`; the cache"
    yield percentage(what, walked, size_of(folder), at_most(2))

    bare = shutil.copytree(folder, testbed.path("bare"), ignore=shutil.ignore_patterns("*.ls"))
    yield cost_of_asking(testbed, link, "a cache with listings")
    yield cost_of_asking(testbed, Link(testbed, bare, 1000), "one without")


def slowest_start(testbed: Testbed, link: Link) -> Row:
    """A median hides a stall that only some starts have."""
    flags, count = source_flags(testbed, link.url), 10 * testbed.rounds
    times = [cold_start(testbed, "jq", *flags, shell_shape=True) for _ in range(count)]
    what = f"{link.name}, shell shape: the slowest of {count} starts of jq; their median"
    return time_ratio(what, max(times), median(times))


def shell_shape_against_env(testbed: Testbed, link: Link) -> Iterator[Row]:
    ratios, shapes, flags = [], (True, False), source_flags(testbed, link.url)
    for name in testbed.corpus.workloads:
        starts = (partial(cold_start, testbed, name, *flags, shell_shape=it) for it in shapes)
        shell, env = medians(testbed.rounds, *starts)
        ratios.append(env / shell)
        yield time_ratio(f"{link.name}, shell shape: {name}; with `env`", shell, env)
    what = f"{link.name}, shell shape: start-up gain"
    yield Row(what, geometric_mean(ratios), "× that with `env`", at_least(0.9))
    for name in testbed.corpus.workloads:
        jobs = (partial(run_workload, testbed, name=name, shell_shape=it) for it in shapes)
        ours, theirs = (downloaded(testbed, link, job) for job in jobs)
        what, more = f"shell shape: downloaded for {name}; with `env`", (ours - theirs) / 1e6
        yield Row(what, more, "MB more", at_most(2), megabytes(ours), megabytes(theirs))


def sandboxed_build(testbed: Testbed, link: Link) -> Row:
    flags = [*source_flags(testbed, link.url), "--cache-dir", testbed.path("cache")]
    run = [testbed.narfs, "run", *flags, "--overlay", testbed.path("overlay"), "--"]
    build = [NIX / "nix-build", "--no-out-link", "-E", DERIVATION.format(env=testbed.corpus.env)]
    before = link.carried()
    output = testbed.run(*run, *build, env={"NIX_CONFIG": "sandbox = true"})
    fetched = link.carried() - before
    expect("the build's output", testbed.run(*run, "cat", output), "42")
    what = "downloaded for a build in Nix's sandbox, which has `env` as input and runs jq"
    return Row(what, fetched / 1e6, "MB", at_most(15))


def cost_of_asking(testbed: Testbed, link: Link, kind: str) -> Row:
    """With `env` as PATH every path that is looked into is read, so no listing can help."""
    ratios, flags = [], source_flags(testbed, link.url)
    for name in testbed.corpus.workloads:
        modes = ("probe", "off")
        starts = (partial(cold_start, testbed, name, *flags, "--listings", it) for it in modes)
        asking, not_asking = medians(testbed.rounds, *starts)
        ratios.append(asking / not_asking)
    what = f"{link.name}, with `env`, on {kind}; with `--listings off`"
    return Row(what, geometric_mean(ratios), "× the time", at_most(1.05))
