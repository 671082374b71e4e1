"""Copies a scene's counts, unchanged and with their calibration, into a scene store."""

import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, Literal

import numpy as np

from tilestream.engine.events import Progress, Stats
from tilestream.engine.threads import usable_cores
from tilestream.io.readers.open_scene import open_scene
from tilestream.io.storage.locations import Location, normalise
from tilestream.io.writers.zarr_metadata import StoreDescription, chunk_shape, describe_input
from tilestream.io.writers.zarr_writer import ZarrWriter
from tilestream.model.errors import InputError
from tilestream.model.grid import Tiling, Window
from tilestream.model.layer import Layer
from tilestream.model.scene import Array, Band, Scene
from tilestream.products.api import Product, warn


def ingest(
    scene: Any,
    output: Location,
    *,
    sensor: Location | None = None,
    bands: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    zarr_format: Literal[2, 3] = 3,
    progress: Callable[[Progress], object] | None = None,
) -> Product:
    """Copy a scene into a Zarr scene store, which later runs read fastest.

    The store has an array of counts for each band, with its scale, units and constants.

    Parameters
    ----------
    scene : path, URL or xarray.Dataset
        A scene in any format that tilestream reads.
    output : path or URL
        The store to write.
    sensor : str or path, optional
        The sensor's name or its TOML file, for a scene that does not state it.
    bands : mapping, optional
        For each role, a band number, an array's name or a file, as in `run`. ``"none"`` leaves a
        band out.
    overwrite : bool, default False
        Replace another store that tilestream wrote there.
    zarr_format : {2, 3}, default 3
        The version of Zarr.
    progress : callable, optional
        Called with a `Progress` as chunks are written.

    Returns
    -------
    Product
        Its `location` can be given as a scene.

    Raises
    ------
    InputError
        If the scene or one of its bands cannot be read, or `output` holds something else.

    Examples
    --------
    >>> store = tilestream.ingest("landsat.tar", "scene.zarr")  # doctest: +SKIP
    >>> tilestream.run(store.location, "lst.zarr")  # doctest: +SKIP
    """
    location = normalise(output)
    began = time.perf_counter()
    with ExitStack() as stack:
        opened = open_scene(scene, stack, sensor, bands)
        _check_all_usable(opened)
        warn(opened.warnings)

        layers = [_layer(role, band) for role, band in opened.bands.items()]
        origin = {"inputs": {role: describe_input(band) for role, band in opened.bands.items()}}
        description = StoreDescription(
            "scene", opened, layers, origin, findings={"warnings": opened.warnings}
        )
        any_device = ""  # a copy is the same whatever makes it
        writer = stack.enter_context(
            ZarrWriter(location, description, zarr_format, overwrite, any_device)
        )
        if writer.up_to_date:
            return Product(location, Stats(), opened.warnings, up_to_date=True)

        def copy(chunk: tuple[Layer, Window]) -> None:
            layer, window = chunk
            writer.write(layer.name, window, _counts(opened.bands[layer.name], layer, window))

        chunks = _unwritten_chunks(layers, writer)
        threads = ThreadPoolExecutor(usable_cores())
        stack.callback(threads.shutdown, cancel_futures=True)
        for done, _ in enumerate(threads.map(copy, chunks), 1):
            if progress:
                progress(Progress(done, len(chunks)))
        writer.publish(description)
        stats = Stats(time.perf_counter() - began, pixels=layers[0].grid.window.size)
        return Product(location, stats, opened.warnings, up_to_date=False)


def _check_all_usable(scene: Scene) -> None:
    """Refuse a scene with a band that cannot be read, and say how to go on without it."""
    if not scene.unusable:
        return
    first_role, reason = next(iter(scene.unusable.items()))
    if f"{first_role}=none" in reason:  # the reader has said how
        raise InputError(reason)
    flags = " ".join(f"--band {role}=none" for role in scene.unusable)
    raise InputError(f"{reason}; leave it out with {flags}")


def _layer(role: str, band: Band) -> Layer:
    """Describe the array for a band, with the attributes that give its counts their meaning."""
    lowest, highest = band.stored_range
    attributes = {
        "scale_factor": band.scale if (band.scale, band.offset) != (1, 0) else None,
        "add_offset": band.offset or None,
        "units": band.units,
        "saturation": band.saturation,
        "flag_scheme": band.flag_scheme,
        "valid_min": lowest if np.isfinite(lowest) else None,
        "valid_max": highest if np.isfinite(highest) else None,
        **band.constants,
    }
    stated = {key: value for key, value in attributes.items() if value is not None}
    dtype = band.raster.dtype
    if dtype.kind == "f":
        return Layer(role, band.grid, dtype, np.nan, stated, masks=True)
    if band.stored_nodata:
        return Layer(role, band.grid, dtype, band.stored_nodata[0].item(), stated, masks=True)
    # Without a no-data value every count is valid, so the fill of 0 must mask nothing.
    return Layer(role, band.grid, dtype, 0, stated, masks=False)


def _unwritten_chunks(layers: Sequence[Layer], writer: ZarrWriter) -> list[tuple[Layer, Window]]:
    """List the chunks to copy. An interrupted call may have written some."""
    chunks = []
    for layer in layers:
        tiling = Tiling.regular(layer.grid.shape, chunk_shape(layer.grid))
        windows = (tiling[index] for index in tiling)
        chunks += [(layer, window) for window in windows if writer.lacks(layer.name, window)]
    return chunks


def _counts(band: Band, layer: Layer, window: Window) -> Array:
    """Read a window of a band, and turn each of its no-data values into the layer's one fill."""
    values = np.empty(window.shape, layer.dtype)
    band.raster.read(window, values)
    for nodata in band.stored_nodata:
        if nodata != layer.fill:
            values[values == nodata] = layer.fill
    return values
