"""This module plans the warp of an open scene onto a mosaic's grid."""

from collections.abc import Sequence
from functools import lru_cache

from tilestream.geometry.tie_points import TiePointMemo
from tilestream.model.grid import Grid, Tiling, Window
from tilestream.model.variable import Variable
from tilestream.mosaics.scenes.cache import OpenedSource
from tilestream.plan.bundle import Bundle
from tilestream.plan.codegen.pack import band_of, variable_layer
from tilestream.plan.memory import Limits
from tilestream.plan.mosaic.warp import WarpPlan, WarpSource, WarpTarget, block_side, share_of
from tilestream.plan.mosaic.warp_code import ResampledVariable
from tilestream.plan.planner import make_plan
from tilestream.plan.resampling import Resamplers, find_resamplers
from tilestream.products.run import Setup

_MAX_VALUE_BYTES = 4  # of one variable in one pixel, as a float32


def make_warp_plan(
    opened: OpenedSource,
    variables: Sequence[Variable],
    *,
    grid: Grid,
    footprint: Sequence[Window],
    windows: Sequence[Window],
    resamplers: Resamplers,
    is_packed: bool,
    setup: Setup,
) -> WarpPlan:
    """Plan the warp of some of a scene's variables onto the mosaic's `grid`.

    `footprint` is all that the scene covers of the grid, and `windows` the parts of it to make now.
    The `resamplers` serve measured values. Classes and flags cannot be blended, so they always take
    the nearest pixel. `is_packed` says that values which have a range are stored as scaled 16-bit
    integers, and not as float32.
    """
    source = _warp_source(opened, variables, is_packed, setup.limits)
    nearest = find_resamplers(setup.registry, "nearest")
    resampled = {}
    for variable in variables:
        candidates = resamplers if variable.kind == "values" else nearest
        kernel = candidates.between(source.grid, grid)
        band = source.bands[variable.name]
        resampled[variable.name] = ResampledVariable(band, kernel, variable.range)

    warped_layers = Bundle([variable_layer(grid, variable, is_packed) for variable in variables])
    target = WarpTarget(grid, warped_layers, footprint, windows)
    if isinstance(source.grid, Grid):
        # Many scenes lie on the same regular grid, so they share its tie points.
        tie_point_cache = _shared_tie_point_cache(source.grid, grid)
    else:
        # A swath's coordinates are its own, so its tie points are kept only while it is open.
        tie_point_cache = opened.tie_point_caches.setdefault(grid, {})
    return WarpPlan(source, resampled, target, setup.options.tile, setup.limits, tie_point_cache)


def _warp_source(
    opened: OpenedSource, variables: Sequence[Variable], is_packed: bool, limits: Limits
) -> WarpSource:
    """Describe where a warp's blocks come from: a product's bands, or a run of the recipe."""
    name = opened.record.source
    grid = opened.grid
    side = block_side(grid, _MAX_VALUE_BYTES * len(opened.variables), limits)
    if opened.graph is None:  # a product, whose variables are read as they are stored
        bands = {variable.name: opened.bands[variable.name] for variable in variables}
        return WarpSource(name, grid, bands, Tiling.regular(grid.shape, (side, side)), side)

    plan = make_plan(opened.graph, is_packed, side, share_of(limits), opened.tie_point_caches)
    layers = {layer.name: layer for layer in plan.layers}
    bands = {variable.name: band_of(layers[variable.name]) for variable in variables}
    return WarpSource(name, grid, bands, plan.layout.tiles, plan.layout.side, plan)


@lru_cache(maxsize=64)
def _shared_tie_point_cache(source: Grid, target: Grid) -> TiePointMemo:
    """Return the one cache of the tie points between two grids. It is empty at first.

    Scenes on one grid, such as the dates of a tile, thereby share what PROJ has found for it.
    """
    return {}
