"""This module finds the rasters that the launches of a pass read, and how much of each."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

from tilestream.geometry.tie_points import TiePointMemo, TiePoints
from tilestream.kernels.declarations import GatherKernel
from tilestream.model.grid import NO_MARGIN
from tilestream.model.swath import Geometry
from tilestream.plan.graph import Node, Read, pixel_calls_in, reads_in
from tilestream.plan.schedule.launches import (
    FLOAT,
    INT,
    DeviceArray,
    InputKey,
    Launch,
    Pass,
    TileInput,
)

# What is slow to find about the tie points of one scene's rasters, cached for later plans of it.
# There is a memo (see geometry/tie_points.py) under the name of each raster.
MemosByRaster = dict[Hashable, TiePointMemo]


class RasterAccess(NamedTuple):
    """One way in which a launch reads a raster."""

    read: Read
    is_gathered: bool  # whether it is read through tie points, and not just at the pixel
    reach: int  # how many cells a gather reads beyond those that the pixel covers


class TiePointCache:
    """The tie points from the product's grid to each other grid, which all passes share."""

    def __init__(self, product_grid: Geometry, memos: MemosByRaster) -> None:
        self._product_grid = product_grid
        self._memos = memos
        self._by_grid: dict[Geometry, TiePoints] = {}

    def for_read(self, read: Read) -> TiePoints:
        """Return the tie points to the grid of a raster."""
        grid = read.band.grid
        if grid not in self._by_grid:
            memo = self._memos.setdefault(read.name, {})
            name = read.band.raster.name
            self._by_grid[grid] = TiePoints(self._product_grid, grid, name, memo=memo)
        return self._by_grid[grid]


def raster_accesses(grid: Geometry, scene_pass: Pass, launch: Launch) -> Iterator[RasterAccess]:
    """Yield every access that a launch on the product's `grid` makes to a raster."""
    at_pixel: list[Node] = list(launch.nodes)
    if scene_pass.qa and launch.needs_qa:
        at_pixel.insert(0, scene_pass.qa.read)

    # A gather kernel takes a raster as it is, and reads the cells itself.
    for call in pixel_calls_in(launch.nodes):
        for raster in call.taken_as("raster"):
            assert isinstance(raster, Read) and isinstance(call.kernel, GatherKernel)
            at_pixel += raster.auxiliary_reads
            yield RasterAccess(raster, is_gathered=True, reach=call.kernel.reach)

    for read in reads_in(at_pixel):
        resampler = read.resampler(grid)
        if resampler:
            yield RasterAccess(read, is_gathered=True, reach=resampler.reach)
        else:
            yield RasterAccess(read, is_gathered=False, reach=0)


def add_tile_inputs(grid: Geometry, scene_pass: Pass, tie_points: TiePointCache) -> None:
    """Give a pass a tile input for each raster, large enough for all the launches that read it."""
    for launch in scene_pass.launches:
        for read, is_gathered, reach in raster_accesses(grid, scene_pass, launch):
            key = InputKey(read, is_gathered)
            if key not in scene_pass.tile_inputs:
                # A sun-corrected band goes up as counts, and the device corrects it.
                uploaded = read.counts if read.sun else read
                array = DeviceArray(read.name, uploaded.band.raster.dtype)
                scene_pass.tile_inputs[key] = TileInput(uploaded, array)

            tile_input = scene_pass.tile_inputs[key]
            tile_input.array.margin = tile_input.array.margin.union(launch.margin)
            if is_gathered:
                tile_input.ties = tie_points.for_read(read)
                tile_input.table = DeviceArray(f"{read.name}_ties", INT)
                displacement = read.relief.reach if read.relief else 0
                tile_input.reach = max(tile_input.reach, reach + displacement)
    _add_sun_inputs(scene_pass)


def _add_sun_inputs(scene_pass: Pass) -> None:
    """Add the sun's elevation as a tile input, which covers all the bands that are divided by it.

    A gather finds a count and its elevation by the same index. So gathered bands are given the very
    same margin and reach as their elevation.
    """
    bands_by_sun: dict[InputKey, list[TileInput]] = {}
    for (read, is_gathered), tile_input in scene_pass.tile_inputs.items():
        if read.sun:
            bands_by_sun.setdefault(InputKey(read.sun, is_gathered), []).append(tile_input)

    for (sun, is_gathered), bands in bands_by_sun.items():
        margin = NO_MARGIN
        for band in bands:
            margin = margin.union(band.array.margin)
        sun_input = TileInput(sun, DeviceArray("sun", FLOAT, margin))
        scene_pass.tile_inputs[InputKey(sun, is_gathered)] = sun_input
        if is_gathered:
            sun_input.ties = bands[0].ties
            sun_input.table = DeviceArray("sun_ties", INT)
            sun_input.reach = max(band.reach for band in bands)
            for band in bands:
                band.array.margin = margin
                band.reach = sun_input.reach
