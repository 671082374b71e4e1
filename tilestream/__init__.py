"""Satellite scenes to vegetation, emissivity and surface temperature, through OpenCL kernels.

The names in `__all__` are the whole public API; the submodules are private. Each is imported on
first use, so that a command or a plugin loads only what it needs.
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
    from tilestream.zonal.api import agreement, zone_statistics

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

_HOMES = {
    "products.api": ("Product", "compute", "explain", "run", "run_async"),
    "checks.conformance": ("Check", "check_kernel"),
    "device.discovery": ("Device", "devices"),
    "engine.events": ("Progress", "Stats"),
    "exports.api": ("export",),
    "products.ingest": ("ingest",),
    "describe": ("info",),
    "io.readers.base": ("Reader",),
    "io.readers.scene_files": ("SceneFiles",),
    "model.grid": ("Grid", "Window"),
    "model.scene": ("Band", "Raster", "Scene"),
    "model.swath": ("Swath",),
    "mosaics.api": ("Pruned", "mosaic", "prune"),
    "zonal.api": ("agreement", "zone_statistics"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'tilestream' has no attribute {name!r}")
        homes = (module for module, names in _HOMES.items() if name in names)
        home = next(homes, "kernels.declarations")
        return getattr(import_module(f"tilestream.{home}"), name)

    def __dir__() -> list[str]:
        return __all__
