"""These benchmarks fetch from a Nix daemon."""

import os
from collections.abc import Iterator
from functools import partial
from statistics import geometric_mean

from harness.servers import nix_daemon, piped_daemon
from harness.testbed import Testbed

from .report import Row, at_least, speedup
from .timing import cold_prefetch, cold_start, expect_corpus, medians, run_workload, timed


def measure(testbed: Testbed) -> Iterator[Row]:
    """Compares cold fetches from a Nix daemon with `nix copy`."""
    corpus = testbed.corpus
    piped = piped_daemon(corpus.root)
    sources = {
        "unix://": ["--store", nix_daemon(testbed, corpus.root)],
        "ssh-ng://": ["--store", piped, "--trusted-public-key", corpus.key],
    }

    def nix_copy() -> float:
        # Copies stay until the end: ext4 is slower to create files where it just deleted many.
        root = testbed.folder("copy")
        command = ["nix", "copy", "--from", piped, "--to", root, corpus.env]
        os.sync()
        seconds = timed(testbed.run, *command, "--trusted-public-keys", corpus.key)
        expect_corpus(testbed, root / "nix/store")
        return seconds

    # A first run brings the source into the page cache.
    cold_prefetch(testbed, *sources["unix://"])
    prefetches = (partial(cold_prefetch, testbed, *flags) for flags in sources.values())
    copy, *prefetched = medians(testbed.rounds, nix_copy, *prefetches)

    for (scheme, flags), whole in zip(sources.items(), prefetched, strict=True):
        gains = []
        for name in corpus.workloads:
            native = partial(timed, run_workload, testbed, corpus.files, name)
            ours, run = medians(testbed.rounds, partial(cold_start, testbed, name, *flags), native)
            gains.append((copy + run) / ours)
            yield speedup(f"`{scheme}`: empty cache to the output of {name}", ours, copy + run)
        mean = geometric_mean(gains)
        yield Row(f"`{scheme}`: the four, geometric mean", mean, "× as fast", at_least(8))
        yield speedup(f"`{scheme}`: `prefetch --closure`", whole, copy, at_least(2.5))
