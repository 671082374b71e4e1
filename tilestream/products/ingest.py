"""Copies a scene's counts, unchanged and with their meaning, into a scene store."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, Literal

import numpy as np

from tilestream.engine.events import Progress, Stats
from tilestream.engine.threads import cores
from tilestream.io.readers.open_scene import open_scene
from tilestream.io.storage.locations import Location, normalise
from tilestream.io.writers.zarr_metadata import Description, chunk_shape, describe_input
from tilestream.io.writers.zarr_writer import Writer
from tilestream.model.errors import InputError
from tilestream.model.grid import Tiling, Window
from tilestream.model.layer import Layer
from tilestream.model.scene import Band
from tilestream.products.api import Product, warn


def _layer(role: str, band: Band) -> Layer:
    dtype, markers = band.raster.dtype, band.stored_nodata
    low, high = band.stored_range
    about = {
        "scale_factor": band.scale if (band.scale, band.offset) != (1, 0) else None,
        "add_offset": band.offset or None,
        "units": band.units,
        "saturation": band.saturation,
        "flag_scheme": band.flag_scheme,
        "valid_min": low if np.isfinite(low) else None,
        "valid_max": high if np.isfinite(high) else None,
        **band.constants,
    }
    attributes = {key: value for key, value in about.items() if value is not None}
    fill = np.nan if dtype.kind == "f" else markers[0].item() if markers else None
    return Layer(role, band.grid, dtype, fill or 0, attributes, masks=fill is not None)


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
    """Writes a scene as a Zarr scene store, which later runs read fastest."""
    location, start = normalise(output), time.perf_counter()
    with ExitStack() as stack:
        opened = open_scene(scene, stack, sensor, bands)
        for role, why in opened.unusable.items():
            remedy = "; leave it out with" + "".join(f" --band {r}=none" for r in opened.unusable)
            raise InputError(why if f"{role}=none" in why else why + remedy)
        warn(opened.warnings)
        layers = [_layer(role, band) for role, band in opened.bands.items()]
        origin = {"inputs": {role: describe_input(band) for role, band in opened.bands.items()}}
        description = Description("scene", opened, layers, origin, {"warnings": opened.warnings})
        writer = stack.enter_context(Writer(location, description, zarr_format, overwrite, ""))
        if writer.up_to_date:
            return Product(location, Stats(), opened.warnings, up_to_date=True)

        def copy(task: tuple[Layer, Window]) -> None:
            layer, window = task
            band, values = opened.bands[layer.name], np.empty(window.shape, layer.dtype)
            band.raster.read(window, values)
            for marker in band.stored_nodata:  # a store has room for one
                if marker != layer.fill:
                    values[values == marker] = layer.fill
            writer.write(layer.name, window, values)

        chunks = ((x, Tiling.regular(x.grid.shape, chunk_shape(x.grid))) for x in layers)
        tasks = [(x, of[i]) for x, of in chunks for i in of if writer.lacks(x.name, of[i])]
        threads = ThreadPoolExecutor(cores())
        stack.callback(threads.shutdown, cancel_futures=True)
        for done, _ in enumerate(threads.map(copy, tasks), 1):
            if progress:
                progress(Progress(done, len(tasks)))
        writer.publish(description)
        stats = Stats(time.perf_counter() - start, pixels=layers[0].grid.window.size)
        return Product(location, stats, opened.warnings, up_to_date=False)
