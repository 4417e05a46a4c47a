"""A benchmark group is a function that yields the rows of one table."""

from collections.abc import Callable, Iterator

from harness.testbed import Testbed

from . import (
    binary_cache,
    daemon,
    daily,
    first_touch,
    fleet,
    footprint,
    growth,
    hashing,
    jobs,
    listings,
    names,
    predictors,
    published,
    repeated,
    server,
    start,
    static,
    unpacking,
    warm,
)
from .report import Row

GROUPS: dict[str, Callable[[Testbed], Iterator[Row]]] = {
    "start": start.measure,
    "predictors": predictors.measure,
    "warm": warm.measure,
    "daemon": daemon.measure,
    "footprint": footprint.measure,
    "http": binary_cache.measure,
    "listings": listings.measure,
    "sha256": hashing.measure,
    "server": server.measure,
    "fleet": fleet.measure,
    "jobs": jobs.measure,
    "daily": daily.measure,
    "unpack": unpacking.measure,
    "names": names.measure,
    "far": first_touch.measure_far,
    "short": first_touch.measure_short,
    "publish": published.measure_writing,
    "published": published.measure_reading,
    "bundles": repeated.measure_bundles,
    "updates": repeated.measure_updates,
    "entries": growth.measure_large_folder,
    "growth": growth.measure,
    "static": static.measure,
}
# These groups run cargo, which may need the machine's network. They use no link.
BUILDING_GROUPS = ("sha256", "static")
