"""This module makes the published cache and the bundles that cold jobs start from."""

import hashlib
from collections.abc import Callable
from pathlib import Path

from harness.network import nginx, url
from harness.servers import nix_daemon
from harness.synthetic import fixture
from harness.testbed import Testbed, remove

from .startup import source_flags
from .timing import run_job

KEPT_FIXTURES = 3


def published_cache(testbed: Testbed) -> Path:
    """Returns the corpus as `narfs publish` writes it."""

    def build(folder: Path) -> None:
        publish(testbed, nix_daemon(testbed, testbed.corpus.root), testbed.corpus.env, folder)

    return made_by_narfs(testbed, "published", build)


def bundles(testbed: Testbed) -> Path:
    """Returns a folder with a signed bundle of each workload, under the workload's name."""

    def build(folder: Path) -> None:
        source = source_flags(testbed, url(nginx(testbed, testbed.corpus.folder / "cache-zstd")))
        flags = [*source, "--cache-dir", testbed.path("cache")]
        for name in testbed.corpus.workloads:
            run_job(testbed, name, *flags, "--record", profile := testbed.path("profile"))
            files = ["--profile", profile, "--output", folder / name]
            key = testbed.corpus.folder / "key.sec"
            testbed.run(testbed.narfs, "bundle", *flags, *files, "--secret-key", key)

    return made_by_narfs(testbed, "bundles", build)


def publish(testbed: Testbed, daemon: str, path: str, folder: Path) -> None:
    flags = ["--store", daemon, "--cache-dir", testbed.path("cache")]
    key = testbed.corpus.folder / "key.sec"
    testbed.run(
        testbed.narfs, "publish", "--to", f"file://{folder}", "--secret-key", key, path, *flags
    )


def made_by_narfs(testbed: Testbed, kind: str, build: Callable[[Path], None]) -> Path:
    """Returns a fixture of this very binary, since another may write other frames or ranges."""
    corpus = testbed.corpus
    inputs = testbed.narfs.read_bytes() + repr((corpus.env, corpus.key, corpus.workloads)).encode()
    folder = fixture(f"narfs-{kind}-{hashlib.sha256(inputs).hexdigest()[:16]}", build)
    # Each build of narfs adds a fixture, so only those that were used last are kept.
    folder.touch()
    by_age = sorted(folder.parent.glob(f"narfs-{kind}-*"), key=lambda it: it.stat().st_mtime)
    for old in by_age[:-KEPT_FIXTURES]:
        remove(old)
    return folder
