"""Each scenario in this package fills one row of the table that scripts/torture prints."""

from collections.abc import Callable
from functools import partial
from random import Random

from harness.testbed import Testbed

from . import reading, scarcity, shortcuts, sources, writing
from .tally import Tally

Scenario = Callable[[Testbed, Tally, Random, float], None]

# The short run has each kind of source and each kind of fault at least once.
SHORT = (
    "daemon: failing source",
    "s3: failing source",
    "published: failing source",
    "server: failing source",
    "http: crowd, kills, damage",
    "file: full disk",
    "http: tight cache",
    "http: few descriptors",
    "http: dripping source",
    "http: false listings",
    "http: damaged bundles",
    "http: misleading builds",
    "file: killed uploads",
    "file: killed publishing",
)


def scenarios() -> dict[str, Scenario]:
    found: dict[str, Scenario] = {}
    for kind in sources.KINDS:
        found[f"{kind}: failing source"] = partial(reading.failing_source, kind)
        found[f"{kind}: crowd, kills, damage"] = partial(reading.shared_cache, kind)
        found[f"{kind}: full disk"] = partial(reading.full_disk, kind)
    found["http: tight cache"] = scarcity.tight_cache
    found["http: few descriptors"] = scarcity.few_descriptors
    found["http: dripping source"] = scarcity.dripping_source
    found["http: false listings"] = shortcuts.false_listings
    found["http: damaged bundles"] = shortcuts.damaged_bundles
    found["http: misleading builds"] = shortcuts.misleading_builds
    for kind in ("file", "s3", "daemon"):
        found[f"{kind}: killed uploads"] = partial(writing.uploads, kind)
    for kind in ("file", "s3"):
        found[f"{kind}: killed publishing"] = partial(writing.publishing, kind)
    return found
