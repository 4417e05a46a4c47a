"""These benchmarks measure `narfs serve --http` between a far cache and a fleet's jobs."""

import contextlib
import os
import re
import shutil
import statistics
import time
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from harness.mount import peak_memory
from harness.network import SlowLink, free_port, listening, nginx, url
from harness.testbed import Failure, Testbed, remove, wait_for

from .link import Link
from .report import MIB, Row, at_least, at_most, number, size_ratio, time_ratio, under
from .sources import published_cache
from .startup import source_flags
from .timing import medians, run_job

CROWD, AT_ONCE = 200, 20
LOAD_SECONDS = 3


class Server:
    """A cache server, which starts with an empty folder."""

    def __init__(self, testbed: Testbed, stack: contextlib.ExitStack, upstream: str) -> None:
        self.port, self.folder = free_port(), testbed.folder("server")
        self.url = url(self.port)
        stack.callback(remove, self.folder)
        running = testbed.server(
            testbed.narfs, "serve", "--http", f"127.0.0.1:{self.port}", "--cache-dir", self.folder,
            *source_flags(testbed, upstream), "--secret-key", testbed.corpus.folder / "key.sec",
            ready=lambda: listening(self.port),
        )  # fmt: skip
        self.pid = stack.enter_context(running).pid

    def settle(self) -> None:
        """Waits until its downloads and conversions are over."""
        for part in ("tmp", "outbox"):
            time.sleep(0.3)
            wait_for("the server to settle", partial(is_empty, self.folder / part), 120)


def is_empty(folder: Path) -> bool:
    return not any(folder.glob("*"))


def measure(testbed: Testbed) -> Iterator[Row]:
    """Puts a cache server on loopback in front of a cache at 100 Mbit/s and 20 ms."""
    plain = testbed.corpus.folder / "cache-zstd"
    bare = Path(shutil.copytree(plain, testbed.path("bare"), ignore=shutil.ignore_patterns("*.ls")))
    published = nginx(testbed, published_cache(testbed))
    for root, kind in [(plain, ""), (bare, ", no listings upstream")]:
        link = Link(testbed, root, 100)
        for name in testbed.corpus.workloads:
            yield from first_and_later_job(testbed, link, published, name, kind)
    yield from crowd(testbed, Link(testbed, plain, 100))
    yield from load(testbed, url(nginx(testbed, plain)))


def cold_job(testbed: Testbed, name: str, source: str) -> float:
    """A runner has a mount of its own, and an empty cache folder."""
    flags = ["--linger", "0s", "--cache-dir", testbed.path("cache"), *source_flags(testbed, source)]
    return run_job(testbed, name, *flags)


def first_and_later_job(
    testbed: Testbed, link: Link, published: int, name: str, kind: str
) -> Iterator[Row]:
    def first() -> float:
        with contextlib.ExitStack() as stack:
            link.carried()
            return cold_job(testbed, name, Server(testbed, stack, link.url).url)

    def straight() -> float:
        link.carried()
        return cold_job(testbed, name, link.url)

    ours, theirs = medians(testbed.rounds, first, straight)
    yield time_ratio(f"{name}{kind}: the first job ÷ straight", ours, theirs, at_most(1.15))

    with contextlib.ExitStack() as stack:
        server = Server(testbed, stack, link.url)
        cold_job(testbed, name, server.url)
        server.settle()
        before = link.requests()
        # Both are as far from the job as a server in the same data centre.
        near = [SlowLink(testbed, port, 1000, 1) for port in (server.port, published)]
        carried: dict[SlowLink, list[float]] = {it: [] for it in near}

        def later(to: SlowLink) -> float:
            start, seconds = to.carried(), cold_job(testbed, name, to.url)
            time.sleep(0.1)
            carried[to].append(to.carried() - start)
            return seconds

        ours, theirs = medians(3 * testbed.rounds, *(partial(later, it) for it in near))
        what = f"{name}{kind}: a later job"
        yield time_ratio(f"{what} ÷ published", ours, theirs, at_most(1.1))
        ours, theirs = (statistics.median(it) for it in carried.values())
        yield size_ratio(f"{what} ÷ published", ours, theirs, at_most(1.1))
        yield Row(f"{what}, to upstream", link.requests() - before, "requests", at_most(0))


def crowd(testbed: Testbed, link: Link) -> Iterator[Row]:
    start = link.carried()
    cold_job(testbed, "jq", link.url)
    alone = link.carried() - start
    with contextlib.ExitStack() as stack, ThreadPoolExecutor(AT_ONCE) as pool:
        server = Server(testbed, stack, link.url)
        list(pool.map(partial(cold_job, testbed, "jq"), [server.url] * CROWD))
        server.settle()
        together = link.carried() - start - alone
    what = f"{CROWD} cold jobs, {AT_ONCE} at once: upstream ÷ one job's, straight"
    yield size_ratio(what, together, alone, at_most(1.1))


def load(testbed: Testbed, upstream: str) -> Iterator[Row]:
    with contextlib.ExitStack() as stack:
        server = Server(testbed, stack, upstream)
        cold_job(testbed, "gcc", server.url)
        server.settle()
        narinfo = f"{Path(testbed.corpus.paths['gcc']).name[:32]}.narinfo"
        with urllib.request.urlopen(f"{server.url}/{narinfo}") as answer:
            [nar] = re.findall(r"URL: (.*\.nar\.zst)", answer.read().decode())
        same_files = url(nginx(testbed, server.folder / "converted", os.cpu_count() or 1))
        nars = [f"{server.url}/{nar}", f"{same_files}/nar/{Path(nar).name}"]
        # One frame takes about 96 KiB.
        for what, size, urls in [
            ("narinfos", 0, [f"{it}/{narinfo}" for it in (server.url, same_files)]),
            ("ranges of 96 KiB", 96 << 10, nars),
            ("ranges of 1 MiB", MIB, nars),
        ]:
            runs = (partial(requests_per_second, testbed, it, size, 64) for it in urls)
            ours, theirs = medians(testbed.rounds, *runs)
            shown = (f"{number(rate)}/s" for rate in (ours, theirs))
            yield Row(f"warm {what} ÷ nginx", ours / theirs, "× as fast", at_least(0.6), *shown)
        requests_per_second(testbed, nars[0], MIB, 500)
        yield Row("peak memory with 500 clients", peak_memory(server.pid) / MIB, "MiB", under(256))


def requests_per_second(testbed: Testbed, address: str, size: int, clients: int) -> float:
    header = ["--header", f"Range: bytes={MIB}-{MIB + size - 1}"] if size else []
    shape = ["--threads", 1, "--connections", clients, "--duration", LOAD_SECONDS, "--timeout", 10]
    report = testbed.run("wrk", *shape, *header, address)
    if "Non-2xx" in report or "Socket errors" in report:
        raise Failure(f"some requests have failed:\n{report}")
    return float(re.findall(r"Requests/sec:\s*([\d.]+)", report)[0])
