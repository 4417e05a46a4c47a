"""In these scenarios, space, descriptors or bandwidth are short, and no read may fail."""

import contextlib
import itertools
import re
import time
from collections.abc import Iterator
from pathlib import Path
from random import Random

from harness.mount import Mount, mounted
from harness.network import SlowLink, nginx, url
from harness.testbed import Testbed, expect, remove

from .proxies import DrippingProxy
from .readers import Readers
from .reference import ReferenceStore, uniform_store
from .tally import OTHER, Tally

LARGE_FILE_SIZE = 6 << 20
CACHE_SIZE = 10 << 20
TURN_SIZE = 256 << 10
MAX_DOWNLOAD_RATIO = 2

DESCRIPTOR_LIMIT = 128
DESCRIPTOR_READERS = 64

# The timeout is longer than the pause between two bytes, so the source never seems stalled.
TIMEOUT_SECONDS = 2
# There are more readers than narfs's 64 download slots, so some wait for two timeouts in a row.
DRIP_READERS = 96
TAKEOVER_SECONDS = 5 * TIMEOUT_SECONDS
# Each case names the files that drip, and the fraction of each that first comes at full speed.
DRIP_CASES = (("/nar/", 0.0), ("/nar/", 0.5), (".narinfo", 0.0))


def tight_cache(testbed: Testbed, tally: Tally, generator: Random, seconds: float) -> None:
    """Two paths are read in turns through a cache that has room for only one."""
    reference = uniform_store(testbed, paths=2, file_size=LARGE_FILE_SIZE)
    link = SlowLink(testbed, nginx(testbed, reference.binary_cache), mbit=10_000, rtt_ms=0)
    starts = range(0, LARGE_FILE_SIZE, TURN_SIZE)
    ratios = []
    for _ in rounds(tally, seconds):
        names, before = shuffled_files(reference, generator), link.carried()
        turns = [(name, start, start + TURN_SIZE) for start in starts for name in names]
        with mount_empty_cache(testbed, "--store", link.url, "--cache-size", CACHE_SIZE) as mount:
            tally.fault("tight cache")
            Readers(reference, tally, [mount]).read_ranges([turns])
        downloaded = link.carried() - before
        ratios.append(downloaded / reference.size)
        # The files are incompressible, so a ratio below 1 means that bytes went uncounted.
        if not 1 <= ratios[-1] <= MAX_DOWNLOAD_RATIO:
            tally.violation(OTHER, f"{downloaded:,} bytes downloaded for {reference.size:,} read")
    tally.notes.append(f"downloads up to {max(ratios):.2f} × the bytes read")


def few_descriptors(testbed: Testbed, tally: Tally, generator: Random, seconds: float) -> None:
    """Many more paths are read than narfs may open files: first fetched, then from the cache."""
    reference = many_small_paths(testbed)
    source = url(nginx(testbed, reference.binary_cache))
    for _ in rounds(tally, seconds):
        with mount_empty_cache(
            testbed, "--store", source, descriptor_limit=DESCRIPTOR_LIMIT
        ) as mount:
            expect(
                "the worker's descriptor limit",
                hard_descriptor_limit(mount.status("pid")),
                DESCRIPTOR_LIMIT,
            )
            tally.fault("descriptor limit")
            readers = Readers(reference, tally, [mount])
            for _ in range(2):
                files = [(name, 0, None) for name in shuffled_files(reference, generator)]
                readers.read_ranges(
                    [files[n::DESCRIPTOR_READERS] for n in range(DESCRIPTOR_READERS)]
                )


def dripping_source(testbed: Testbed, tally: Tally, generator: Random, seconds: float) -> None:
    """The first source sends one byte a second, so the healthy second source must take over."""
    reference = many_small_paths(testbed)
    healthy = nginx(testbed, reference.binary_cache)
    durations = []
    for number in rounds(tally, seconds):
        proxy = DrippingProxy(healthy, tally, generator, *DRIP_CASES[number % len(DRIP_CASES)])
        flags = [
            "--store",
            f"{url(proxy.port)}?priority=1",
            "--store",
            f"{url(healthy)}?priority=2",
        ]
        flags += ["--timeout", f"{TIMEOUT_SECONDS}s"]
        names = shuffled_files(reference, generator)[:DRIP_READERS]
        with contextlib.closing(proxy), mount_empty_cache(testbed, *flags) as mount:
            readers, start = Readers(reference, tally, [mount]), time.monotonic()
            readers.read_ranges([[(name, 0, None)] for name in names], TAKEOVER_SECONDS)
            durations.append(time.monotonic() - start)
        if not proxy.has_dripped:
            tally.violation(OTHER, "the dripping source was never asked, so nothing took over")
    tally.notes.append(f"reads took up to {max(durations):.1f} s")


def rounds(tally: Tally, seconds: float) -> Iterator[int]:
    """Yields round numbers, at least one, until `seconds` have passed or a round has failed."""
    end = time.monotonic() + seconds
    for number in itertools.count():
        yield number
        if tally.violations or time.monotonic() > end:
            return


@contextlib.contextmanager
def mount_empty_cache(
    testbed: Testbed, *flags: object, descriptor_limit: int | None = None
) -> Iterator[Mount]:
    cache, trust = testbed.path("cache"), ["--trusted-public-key", testbed.corpus.key]
    with mounted(testbed, cache, *trust, *flags, descriptor_limit=descriptor_limit) as mount:
        yield mount
    remove(cache)


def many_small_paths(testbed: Testbed) -> ReferenceStore:
    return uniform_store(testbed, paths=600, file_size=4096)


def shuffled_files(reference: ReferenceStore, generator: Random) -> list[Path]:
    return generator.sample(list(reference.files), len(reference.files))


def hard_descriptor_limit(pid: int) -> int:
    limits = Path(f"/proc/{pid}/limits").read_text()
    return int(re.findall(r"Max open files +\d+ +(\d+)", limits)[0])
