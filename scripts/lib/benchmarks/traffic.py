"""This module counts bytes, on a link and in a folder."""

from collections.abc import Callable
from pathlib import Path

from harness.mount import mounted
from harness.testbed import Testbed

from .link import Link
from .startup import source_flags


def size_of(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def downloaded(
    testbed: Testbed,
    link: Link,
    job: Callable[[Path], object],
    *flags: object,
) -> int:
    """Returns the bytes that cross the link while `job` runs on a cold mount."""
    before, source = link.carried(), source_flags(testbed, link.url)
    with mounted(testbed, testbed.path("cache"), *source, *flags) as mount:
        job(mount.point)
    return link.carried() - before
