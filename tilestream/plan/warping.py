"""How one scene reaches a mosaic's tiles: in pieces, each with its window of the scene."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tilestream.geometry.footprint import boxes, footprint
from tilestream.geometry.ties import Memo, Ties
from tilestream.model.errors import InputError
from tilestream.model.grid import NOTHING, Index, Tiling, Window, bounding
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Band
from tilestream.model.swath import Geometry, Swath
from tilestream.model.units import format_size
from tilestream.plan.composite import Composite, rounded
from tilestream.plan.layout import SLACK, Limits, Piece, pieces_of
from tilestream.plan.planner import Plan
from tilestream.plan.resampling import Resamplers
from tilestream.plan.stacking import write_warp

MAX_CELLS = 1 << 16  # of tie points, in one piece
WIDEST_SPACING = 64
SMALLEST_BLOCK = 16


@dataclass(frozen=True, eq=False)
class Source:
    """A scene's variables, on one grid. They are read, or else `plan` computes them."""

    name: str
    grid: Geometry
    bands: Mapping[str, Band]
    blocks: Tiling
    plan: Plan | None = None


def share(limits: Limits) -> Limits:
    """Of a mosaic's budget, a quarter is for a piece's sources and a quarter for the recipe."""
    return Limits(limits.budget // 4, limits.largest_buffer, limits.copies)


def block_side(grid: Geometry, pixel_bytes: int, limits: Limits) -> int:
    """Small enough for a piece to hold several. A swath runs obliquely, so its are smaller."""
    side = CHUNK // 2 if isinstance(grid, Swath) else CHUNK
    while side > SMALLEST_BLOCK and 6 * side * side * pixel_bytes > share(limits).budget:
        side //= 2
    return side


@dataclass(frozen=True)
class Patch:
    """One launch: a region of a tile, the source window under it, and the table between them."""

    region: Window
    window: Window
    table: NDArray[np.int32]
    pieces: Sequence[Piece]
    sizes: Sequence[int]  # of the table, and of each variable's window


class Warping:
    def __init__(
        self,
        composite: Composite,
        source: Source,
        footprint: Sequence[Window],
        time: float,
        resampling: Mapping[str, Resamplers],
        limits: Limits,
        memo: Memo,
    ) -> None:
        self.source, self._grid, self._limits = source, composite.grid, limits
        self.composite = composite
        within = bounding(footprint)
        self.ties = Ties(self._grid, source.grid, source.name, within, WIDEST_SPACING, memo)
        kernels = {n: each.between(source.grid, self._grid) for n, each in resampling.items()}
        self.code = write_warp(composite, source.bands, kernels, self.ties.spacing, time)
        self._under: dict[Index, Window] = {}
        self._reach = max(kernel.reach for kernel in kernels.values())
        self._itemsizes = [band.raster.dtype.itemsize for band in source.bands.values()]
        self.block_sizes = [source.blocks.largest.size * n + SLACK for n in self._itemsizes]

    def patches(self, region: Window) -> Iterator[Patch]:
        """Halves the region until what it needs fits."""
        if self.ties.lattice(region).size <= MAX_CELLS:
            window, table = self.ties.locate(region, self._reach)
            if not window.size:
                return
            pieces = pieces_of(window, self.source.blocks)
            sizes = [table.nbytes, *(window.size * n + SLACK for n in self._itemsizes)]
            sizes = [rounded(size, 2) for size in sizes]
            need = sum(sizes) + len({piece.block for piece in pieces}) * sum(self.block_sizes)
            room = share(self._limits)
            if need <= room.budget and max(sizes) <= min(room.largest_buffer, 2**31 - 1):
                yield Patch(region, window, table, pieces, sizes)
                return
            if self.ties.lattice(region).size == 1:
                raise InputError(
                    f"memory={format_size(self._limits.budget)} is too small: the smallest part of "
                    f"{self.source.name} that can be warped needs {format_size(4 * need)}"
                )
        cells = self.ties.lattice(region)
        for half in cells.halves(across=cells.width > cells.height):
            yield from self.patches(Window(*(n * self.ties.spacing for n in half)).overlap(region))

    def is_wanted(self, block: Index, windows: Sequence[Window]) -> bool:
        """Whether the block lies under any of these windows of the mosaic, or just beside one."""
        if windows and block not in self._under:
            assert self._grid.crs
            found = boxes(self.source.grid, self._grid.crs, self.source.blocks[block], cells=1)
            under = footprint(found, self._grid, curvature=0)
            self._under[block] = bounding(under).grown(self.ties.spacing) if under else NOTHING
        return any(self._under[block].meets(window) for window in windows)
