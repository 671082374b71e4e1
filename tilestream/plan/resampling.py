"""Chooses the gather kernel that reads a raster onto another grid."""

from typing import NamedTuple

from tilestream.kernels.declarations import GatherKernel
from tilestream.kernels.registry import Registry
from tilestream.kernels.signature import read_signature
from tilestream.model.errors import InputError
from tilestream.model.swath import Geometry


class Resamplers(NamedTuple):
    usual: GatherKernel
    from_finer: GatherKernel

    def between(self, source: Geometry, target: Geometry) -> GatherKernel:
        return self.from_finer if 1.5 * source.pixel_size < target.pixel_size else self.usual


def resamplers(registry: Registry, name: str | None) -> Resamplers:
    return Resamplers(_gather(registry, name or "bilinear"), _gather(registry, name or "average"))


def _gather(registry: Registry, name: str) -> GatherKernel:
    kernel = registry[name]
    takes = len(kernel.inputs) + len(kernel.parameters) + len(kernel.flags)
    if not isinstance(kernel, GatherKernel) or takes != 1 or not read_signature(kernel).returned:
        raise InputError(f"{name} cannot resample: it must take one raster and return a value")
    return kernel
