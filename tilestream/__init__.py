"""Satellite scenes to vegetation, emissivity and surface temperature, through OpenCL kernels.

Start with `run`, which turns one scene into a Zarr product that xarray opens:

>>> import tilestream
>>> settings = {"water_vapour": 2.0}
>>> product = tilestream.run("scene.tar", "out.zarr", settings=settings)  # doctest: +SKIP
>>> product.open()["lst"]  # doctest: +SKIP

If you have no scene at hand, the command ``tilestream demo`` simulates some.

One scene
    `info` describes it, and `explain` shows what a run would do. `compute` is `run` with the result
    in memory, and `run_async` is its coroutine. `ingest` copies a scene to Zarr.
Many scenes
    `mosaic` composites them on one grid and calendar, and adds more later. `prune` frees its space.
Results
    `export` writes GeoTIFFs and pictures. `zone_statistics` makes tables by zone, and `agreement`
    compares two maps of classes.
Your own methods and formats
    Declare a kernel with `PixelKernel` or one of its kin, and test it with `check_kernel`. Subclass
    `Reader` for a new format of scene.
Devices and errors
    `devices` lists where kernels can run. Bad input raises `InputError`, which is one kind of
    `TilestreamError`. Each assumption behind a result is issued as a `TilestreamWarning`.

The names in `__all__` are the whole public API; the submodules are private. Each is imported on
first use, so that a command or a plugin loads only what it needs. To read the code, begin with
`tilestream.products.api`, and with the map of the packages in CONTRIBUTING.md.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tilestream._version import __version__
from tilestream.model.errors import InputError, TilestreamError, TilestreamWarning

if TYPE_CHECKING:
    from tilestream.checks.conformance import Check, check_kernel
    from tilestream.describe import info
    from tilestream.device.discovery import Device, devices
    from tilestream.engine.events import Progress, Stats
    from tilestream.exports.api import export
    from tilestream.io.readers.base import Reader
    from tilestream.io.readers.scene_files import SceneFiles
    from tilestream.kernels.declarations import (
        Flag,
        GatherKernel,
        Input,
        Output,
        Parameter,
        PixelKernel,
        ReduceKernel,
        StackKernel,
        State,
        Table,
        Total,
        WindowKernel,
    )
    from tilestream.model.grid import Grid, Window
    from tilestream.model.scene import Band, Raster, Scene
    from tilestream.model.swath import Swath
    from tilestream.mosaics.api import mosaic, prune
    from tilestream.mosaics.prune import Pruned
    from tilestream.products.api import Product, compute, explain, run, run_async
    from tilestream.products.ingest import ingest
    from tilestream.zonal.api import zone_statistics
    from tilestream.zonal.confusion import agreement

__all__ = [
    "Band",
    "Check",
    "Device",
    "Flag",
    "GatherKernel",
    "Grid",
    "Input",
    "InputError",
    "Output",
    "Parameter",
    "PixelKernel",
    "Product",
    "Progress",
    "Pruned",
    "Raster",
    "Reader",
    "ReduceKernel",
    "Scene",
    "SceneFiles",
    "StackKernel",
    "State",
    "Stats",
    "Swath",
    "Table",
    "TilestreamError",
    "TilestreamWarning",
    "Total",
    "Window",
    "WindowKernel",
    "__version__",
    "agreement",
    "check_kernel",
    "compute",
    "devices",
    "explain",
    "export",
    "info",
    "ingest",
    "mosaic",
    "prune",
    "run",
    "run_async",
    "zone_statistics",
]

# The module that each name is imported from on first use. Type checkers read the imports above.
_NAMES_BY_MODULE = {
    "checks.conformance": ("Check", "check_kernel"),
    "describe": ("info",),
    "device.discovery": ("Device", "devices"),
    "engine.events": ("Progress", "Stats"),
    "exports.api": ("export",),
    "io.readers.base": ("Reader",),
    "io.readers.scene_files": ("SceneFiles",),
    "kernels.declarations": (
        "Flag",
        "GatherKernel",
        "Input",
        "Output",
        "Parameter",
        "PixelKernel",
        "ReduceKernel",
        "StackKernel",
        "State",
        "Table",
        "Total",
        "WindowKernel",
    ),
    "model.grid": ("Grid", "Window"),
    "model.scene": ("Band", "Raster", "Scene"),
    "model.swath": ("Swath",),
    "mosaics.api": ("mosaic", "prune"),
    "mosaics.prune": ("Pruned",),
    "products.api": ("Product", "compute", "explain", "run", "run_async"),
    "products.ingest": ("ingest",),
    "zonal.api": ("zone_statistics",),
    "zonal.confusion": ("agreement",),
}

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> Any:
        """Import a public name from its module."""
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(import_module(f"tilestream.{module}"), name)
        raise AttributeError(f"module 'tilestream' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
