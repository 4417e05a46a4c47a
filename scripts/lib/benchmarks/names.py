"""These benchmarks measure what a name, a version and a flake add to a run."""

import platform
from collections.abc import Iterator
from functools import partial

from harness.network import nginx, url
from harness.package_index import package_index, version_index
from harness.testbed import NIX, Testbed, expect

from .report import Row, at_most, duration, time_ratio
from .startup import source_flags
from .timing import medians, timed

FLAKE = """{ outputs = { self }: let
  path = it: builtins.appendContext it { ${it} = { path = true; }; };
in { devShells.SYSTEM.default = derivation {
  name = "shell"; system = "SYSTEM"; outputs = [ "out" ]; jq = path "JQ";
  builder = "${path "BASH"}/bin/bash"; stdenv = ./stdenv; shellHook = "export HOOKED=1";
}; }; }"""
PROJECT_FILES = 1000


def measure(testbed: Testbed) -> Iterator[Row]:
    """Measures names among 100,000 commands and 300,000 versions, and entering a flake again."""
    source = source_flags(testbed, url(nginx(testbed, testbed.corpus.folder / "cache-zstd")))
    run = [testbed.narfs, "run", "--cache-dir", testbed.path("cache"), *source]
    env = {"PATH": f"{NIX}:{testbed.environment['PATH']}", "TMPDIR": str(testbed.folder("tmp"))}

    def job(*flags: object) -> float:
        command = [*run, *flags, "--", "jq", "-n", "6*7"]
        return timed(lambda: expect("jq", testbed.run(*command, env=env), "42"))

    def measured(*flags: object) -> list[float]:
        job(*flags)
        by_path = partial(job, "--path", testbed.corpus.paths["jq"])
        return medians(10 * testbed.rounds, partial(job, *flags), by_path)

    packages, versions = package_index(testbed, 100_000), version_index(testbed, 300_000)
    for name, bound in [("jq", 50), ("jq@1", 20)]:
        ours, plain = measured("--package-index", packages, "--version-index", versions, "-p", name)
        added, shown = (ours - plain) * 1000, (duration(ours), duration(plain))
        yield Row(f"`run -p {name}`; `run --path`", added, "ms more", at_most(bound), *shown)
    flake = write_flake(testbed)
    ours, plain = measured("--flake", flake)
    yield time_ratio("jq in a flake's shell again; `run --path`", ours, plain)
    enter = partial(testbed.run, *run, "--flake", flake, "--", "true", env=env)
    [seconds] = medians(10 * testbed.rounds, partial(timed, enter))
    what = f"entering a flake of {PROJECT_FILES:,} files again, with its hook"
    yield Row(what, seconds * 1000, "ms", at_most(50))


def write_flake(testbed: Testbed) -> str:
    project, paths = testbed.folder("project"), testbed.corpus.paths
    text = FLAKE.replace("SYSTEM", f"{platform.machine()}-linux")
    text = text.replace('"JQ"', f'"{paths["jq"]}"').replace('"BASH"', f'"{paths["bash"]}"')
    (project / "flake.nix").write_text(text)
    (project / "stdenv").mkdir()
    (project / "stdenv/setup").write_text("export PATH=$jq/bin\n")
    for number in range(PROJECT_FILES):
        (project / f"file{number}").write_text(f"{number}\n")
    testbed.run("git", "init", "--quiet", project)
    testbed.run("git", "-C", project, "add", ".")
    return str(project)
