"""This module names each scene of a call by its source.

A scene's *source* is the name that a mosaic records for it: an absolute path, a URL without
credentials, or a name that is made up for a Dataset. Its *address* is what opens it: that path, the
URL with its credentials, or the Dataset itself.
"""

from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

from tilestream.io.readers.open_scene import import_reader, open_scene
from tilestream.io.storage.locations import redact
from tilestream.io.writers.zarr_writer import output_contains
from tilestream.model.errors import InputError
from tilestream.mosaics.request import Request, absolute_location
from tilestream.mosaics.storage.records import DATASET_PREFIX


def is_dataset(scene: object) -> bool:
    """Return whether a scene is an xarray Dataset, without importing xarray."""
    return hasattr(scene, "data_vars")


def addresses_by_source(scenes: Iterable[Any], request: Request, output: str) -> dict[str, Any]:
    """Return the address of each scene of a call, by its source, with the sources sorted.

    Refuse a scene that lies within `output`, the mosaic's location, and two Datasets that would
    have the same source.
    """
    addresses: dict[str, Any] = {}
    for scene in scenes:
        if is_dataset(scene):
            source = _source_of_dataset(scene, request)
            if source in addresses and addresses[source] is not scene:
                raise InputError(
                    f"two Datasets are both {source.removeprefix(DATASET_PREFIX)}; give each an "
                    "`id` attribute of its own"
                )
            addresses[source] = scene
        else:
            address = absolute_location(scene)
            source = redact(address)
            if output_contains(output, source):
                raise InputError(f"{redact(output)} holds an input; choose another output")
            import_reader(address)  # now, so that the import is not counted in the run's time
            addresses[source] = address
    return dict(sorted(addresses.items()))


def _source_of_dataset(dataset: Any, request: Request) -> str:
    """Make up a source for a Dataset, from its id and its time."""
    reading = request.reading
    with ExitStack() as stack:
        scene = open_scene(dataset, stack, reading.get("sensor"), reading.get("bands"))
    return f"{DATASET_PREFIX}{scene.id} of {scene.datetime or 'no date'}"
