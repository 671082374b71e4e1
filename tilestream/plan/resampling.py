"""This module chooses the gather kernel that resamples a raster onto another grid."""

from typing import NamedTuple

from tilestream.kernels.declarations import GatherKernel
from tilestream.kernels.registry import Registry
from tilestream.kernels.signature import read_signature
from tilestream.model.errors import InputError
from tilestream.model.swath import Geometry

# A raster counts as finer than a grid if the grid's pixels are over this many times as wide.
FINER_RATIO = 1.5


class Resamplers(NamedTuple):
    """The two kernels that may resample a raster, depending on how fine the raster is."""

    usual: GatherKernel
    from_finer: GatherKernel  # for a raster that is finer than the grid that it is read onto

    def between(self, source: Geometry, target: Geometry) -> GatherKernel:
        """Return the kernel that resamples a raster on the grid `source` onto `target`."""
        if FINER_RATIO * source.pixel_size < target.pixel_size:
            return self.from_finer
        return self.usual


def find_resamplers(registry: Registry, name: str | None) -> Resamplers:
    """Return the kernels for the resampling method `name`.

    Without a name, finer rasters are averaged and the others are interpolated bilinearly.
    """
    return Resamplers(
        usual=_resampling_kernel(registry, name or "bilinear"),
        from_finer=_resampling_kernel(registry, name or "average"),
    )


def _resampling_kernel(registry: Registry, name: str) -> GatherKernel:
    """Look up a kernel, and check that it takes just one raster and returns a value."""
    kernel = registry[name]
    arguments = len(kernel.inputs) + len(kernel.parameters) + len(kernel.flags)
    is_simple = arguments == 1
    if not (isinstance(kernel, GatherKernel) and is_simple and read_signature(kernel).returned):
        raise InputError(f"{name} cannot resample: it must take one raster and return a value")
    return kernel
