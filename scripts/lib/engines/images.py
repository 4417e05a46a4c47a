"""This module reads an image that an engine has saved as an archive."""

import json
import tarfile
from pathlib import Path

from harness.testbed import Failure


def files_by_layer(archive: Path) -> list[dict[str, bytes]]:
    """Returns the files that have contents. Engines add empty mount points."""
    layers = []
    with tarfile.open(archive) as image:
        for name in json.loads(contents(image, "manifest.json"))[0]["Layers"]:
            with tarfile.open(fileobj=image.extractfile(name)) as layer:
                layers.append(
                    {file.name: contents(layer, file.name) for file in layer if file.size}
                )
    return layers


def contents(archive: tarfile.TarFile, name: str) -> bytes:
    file = archive.extractfile(name)
    if file is None:
        raise Failure(f"{name} in the image is no file")
    return file.read()
