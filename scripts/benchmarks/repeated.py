"""These benchmarks run a job again: from a bundle, and after an update. All use the shell shape."""

import os
import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from harness.mount import mounted
from harness.network import SlowLink, nginx, url
from harness.testbed import Testbed, expect
from harness.updated import new_path, updated_cache

from .report import Row, at_least, at_most, percentage, time_ratio
from .startup import cold_starts, gain, source_flags, substitute
from .timing import medians, run_workload, timed


def run_job(testbed: Testbed, name: str, *flags: object, is_updated: bool = False) -> float:
    """Returns the seconds that a workload takes under `narfs run`, with no sandbox of its own."""
    script, paths = testbed.corpus.workloads[name], testbed.corpus.shell_paths()
    if is_updated:
        for path in testbed.corpus.paths.values():
            script = script.replace(path, new_path(path))
        paths = [new_path(path) for path in paths]
    # The workloads write to /tmp, which here is the machine's.
    scratch = testbed.folder("tmp")
    script = f"export TMPDIR={scratch}; {script.replace('/tmp/', f'{scratch}/')}"
    words = [word for path in paths for word in ("--path", path)]
    command = [testbed.narfs, "run", "--pure", *flags, *words, "--", "bash", "-c", script]
    os.sync()
    return timed(lambda: expect(name, testbed.run(*command), "42"))


def measure_bundles(testbed: Testbed) -> Iterator[Row]:
    """Measures the size of bundles, and jobs that start from one."""
    site, full = testbed.folder("site"), testbed.path("cache")
    shutil.copytree(testbed.corpus.folder / "cache-zstd", site, dirs_exist_ok=True)
    port = nginx(testbed, site)
    source, key = source_flags(testbed, url(port)), testbed.corpus.folder / "key.sec"

    def write_bundle(profile: Path, name: str) -> None:
        flags = [*source, "--cache-dir", full, "--secret-key", key]
        testbed.run(testbed.narfs, "bundle", *flags, "--profile", profile, "--output", site / name)

    for name in testbed.corpus.workloads:
        profile = testbed.path("profile")
        with mounted(testbed, testbed.path("cache"), *source, "--record", profile) as mount:
            run_workload(testbed, mount.point, name, shell_shape=True)
        write_bundle(profile, name)
    size = sum((site / name).stat().st_size for name in testbed.corpus.workloads)
    yield Row("the bundles of the four workloads together", size / 1e6, "MB", at_most(30))

    link = SlowLink(testbed, port, 100)
    nix = substitute(testbed, link.url)
    flags = source_flags(testbed, link.url)
    ours = cold_starts(
        testbed, lambda it: [*flags, "--bundle", f"{link.url}/{it}"], shell_shape=True
    )
    yield from gain(testbed, f"{link.name}, shell shape", ours, nix, at_least(30))

    def from_bundle(name: str) -> float:
        flags = [*source, "--offline", "--bundle", site / name]
        return run_job(testbed, name, *flags, "--cache-dir", testbed.path("cache"))

    ratios = []
    for name in testbed.corpus.workloads:
        run_job(testbed, name, *source, "--cache-dir", full, "--record", profile)
        write_bundle(profile, name)
        cached = partial(run_job, testbed, name, *source, "--cache-dir", full)
        bundled, warm = medians(5 * testbed.rounds, partial(from_bundle, name), cached)
        ratios.append(bundled / warm)
        yield time_ratio(f"`run --offline --bundle`: {name}; `run` on a full cache", bundled, warm)
    yield Row("the four, geometric mean", geometric_mean(ratios), "× the time", at_most(1.3))


def measure_updates(testbed: Testbed) -> Iterator[Row]:
    """Measures jobs after an update that has changed every store hash."""
    link = SlowLink(testbed, nginx(testbed, updated_cache(testbed, changes_contents=False)), 100)
    source = source_flags(testbed, link.url)
    earlier = {
        name: (testbed.path("cache"), testbed.path("profile")) for name in testbed.corpus.workloads
    }
    for name, (cache, profile) in earlier.items():
        run_job(testbed, name, *source, "--cache-dir", cache, "--record", profile)

    def downloaded(name: str, *flags: object, cache: Path | None = None) -> int:
        before = link.carried()
        folder = copy_of(testbed, cache) if cache else testbed.path("cache")
        run_job(testbed, name, *source, *flags, "--cache-dir", folder, is_updated=True)
        return link.carried() - before

    cold = {name: downloaded(name) for name in earlier}
    reused = {name: downloaded(name, cache=cache) for name, (cache, _) in earlier.items()}
    for name in earlier:
        yield percentage(
            f"downloaded with the old cache: {name}; a cold start", reused[name], cold[name], None
        )
    yield percentage("the four together", sum(reused.values()), sum(cold.values()), at_most(2))
    hinted = sum(downloaded(name, "--profile", profile) for name, (_, profile) in earlier.items())
    what = "downloaded for the four with only the old profile; a cold start"
    yield percentage(what, hinted, sum(cold.values()), at_most(110))

    port = nginx(testbed, updated_cache(testbed, changes_contents=True))
    for mbit in (100, 1000):
        yield wrong_guesses(
            testbed, SlowLink(testbed, port, mbit), {n: it[0] for n, it in earlier.items()}
        )


def wrong_guesses(testbed: Testbed, link: SlowLink, old_caches: dict[str, Path]) -> Row:
    def start(name: str, old: Path | None) -> float:
        cache = copy_of(testbed, old) if old else testbed.folder("cache")
        flags = [*source_flags(testbed, link.url), "--cache-dir", cache]
        return run_job(testbed, name, *flags, is_updated=True)

    ratios = []
    for name, old in old_caches.items():
        guessing, cold = medians(
            testbed.rounds, partial(start, name, old), partial(start, name, None)
        )
        ratios.append(guessing / cold)
    what = f"{link.name}: the four, when no guess is right; a cold start"
    return Row(what, geometric_mean(ratios), "× the time", at_most(1.1))


def copy_of(testbed: Testbed, cache: Path) -> Path:
    return Path(shutil.copytree(cache, testbed.path("cache")))
