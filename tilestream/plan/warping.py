"""Plans a run with a target grid: how one scene becomes an observation on a mosaic's grid.

The scene is read or computed in *blocks*. The target is filled in *patches*, each with one launch
on the window of the scene that lies under it. Patches go in the scene's own order, so a block is
made once, and is soon done with.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from tilestream.geometry.ties import CELL_WORDS, Memo, Ties, steps_of
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Tiling, Window, bounding
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Band
from tilestream.model.swath import Geometry, Swath
from tilestream.model.units import format_size
from tilestream.plan import layout
from tilestream.plan.bundle import Bundle, rounded
from tilestream.plan.layout import MAX_TILES, Limits, pieces_of
from tilestream.plan.planner import Plan
from tilestream.plan.warp_code import Resampled, write_warp

MAX_CELLS = 1 << 16  # of tie points, in one patch
MOST_TABLES = 8 << 20  # bytes of tie points that are kept from planning; others are found again
WIDEST_SPACING = 64
SMALLEST_BLOCK = 16
# The cells under a patch, and their rows. A larger window would keep more blocks waiting.
USUAL_WINDOW = 2_000_000
USUAL_HEIGHT = 1200
# A scene is swept in panels of so many columns, which bounds the blocks that wait for the next row
# of patches. The blocks along a panel's edge are made twice.
PANEL = 11 * CHUNK


@dataclass(frozen=True, eq=False)
class Source:
    """A scene's variables, on one grid. They are read, or else `plan` computes them."""

    name: str
    grid: Geometry
    bands: Mapping[str, Band]
    blocks: Tiling
    plan: Plan | None = None

    def restricted_to(self, area: Window) -> "Source":
        """The same source, with blocks that end at the edges of the area that is needed."""
        if not self.plan:
            return replace(self, blocks=self.blocks.cut_around(area))
        plan = self.plan.restricted_to(area)
        return replace(self, blocks=plan.layout.tiles, plan=plan)


def share(limits: Limits) -> Limits:
    """A quarter of the budget: one is for a patch, one for the recipe's tile, two for stacks."""
    return Limits(limits.budget // 4, limits.largest_buffer, limits.copies)


def block_side(grid: Geometry, pixel_bytes: int, limits: Limits) -> int:
    """Small enough for a patch to hold several. A swath runs obliquely, so its are smaller."""
    side = CHUNK // 2 if isinstance(grid, Swath) else CHUNK
    while side > SMALLEST_BLOCK and 6 * side * side * pixel_bytes > share(limits).budget:
        side //= 2
    return side


@dataclass(frozen=True)
class Patch:
    """One launch: a region of the target, and the window of the scene under it.

    The window is empty if the scene does not reach the region. `table` has the tie points between
    the two, unless it was too large to keep.
    """

    region: Window
    window: Window
    table: NDArray[np.int32] | None


@dataclass(frozen=True)
class Target:
    """Where a scene goes: its `footprint` on a grid, and the `windows` of that to make now."""

    grid: Grid
    warped: Bundle
    footprint: Sequence[Window]
    windows: Sequence[Window]


class Warping:
    """The plan of one scene's warp. `panels` has its patches, in the order to run them."""

    def __init__(
        self,
        source: Source,
        variables: Mapping[str, Resampled],
        target: Target,
        tile: int | None,
        limits: Limits,
        memo: Memo,
    ) -> None:
        self.source = source
        self.warped = target.warped
        self._limits = limits
        within = bounding(target.footprint)
        self.ties = Ties(target.grid, source.grid, source.name, within, WIDEST_SPACING, memo)
        self.code = write_warp(variables, target.warped, self.ties.spacing)
        self._reach = max(variable.kernel.reach for variable in variables.values())
        self._itemsizes = [band.raster.dtype.itemsize for band in source.bands.values()]
        self.block_sizes = self._plane_sizes(source.blocks.largest)
        self._table_bytes = 0

        patches = [p for tile in _tiles(target.windows, tile or CHUNK) for p in self._fitted(tile)]
        self.panels = _in_order_of_scene(patches, source.blocks.largest.height)
        needed = [patch.window for patch in patches if patch.window.size]
        if needed and target.windows == target.footprint and not self.ties.wraps:
            self._read_only(bounding(needed))

    def _plane_sizes(self, window: Window) -> list[int]:
        return [window.size * itemsize + layout.SLACK for itemsize in self._itemsizes]

    def sizes(self, patch: Patch) -> list[int]:
        """The bytes of a patch's own buffers: tie points, results, and each variable's window."""
        table = 4 * CELL_WORDS * self.ties.lattice(patch.region).size
        results = patch.region.size * self.warped.pixel_bytes
        windows = [max(size, 4) for size in self._plane_sizes(patch.window)]
        return [rounded(size, steps=1) for size in (table, results, *windows)]

    def pieces(self, patch: Patch) -> list[layout.Piece]:
        """The parts of blocks that make up a patch's window."""
        return pieces_of(patch.window, self.source.blocks) if patch.window.size else []

    def table(self, patch: Patch) -> NDArray[np.int32]:
        if patch.table is None:
            return self.ties.locate(patch.region, self._reach)[1]
        return patch.table

    def _fitted(self, region: Window) -> Iterator[Patch]:
        """Halves a region until what it needs fits."""
        cells = self.ties.lattice(region)
        if cells.size > MAX_CELLS:
            for half in self._halves(region, across=cells.width > cells.height):
                yield from self._fitted(half)
            return
        window, table = self.ties.locate(region, self._reach)
        patch = Patch(region, window, table)
        if cells.size > 1 and self._is_large(window.shape):
            for part in self._smaller(region, window, table):
                yield from self._fitted(part)
            return

        sizes = self.sizes(patch)
        blocks = len({piece.block for piece in self.pieces(patch)})
        need = sum(sizes) + blocks * sum(self.block_sizes)
        room = share(self._limits)
        if need <= room.budget and max(sizes) <= min(room.largest_buffer, 2**31 - 1):
            self._table_bytes += sizes[0]
            yield patch if self._table_bytes <= MOST_TABLES else replace(patch, table=None)
        elif cells.size == 1:
            raise InputError(
                f"memory={format_size(self._limits.budget)} is too small: the smallest part of "
                f"{self.source.name} that can be warped needs {format_size(4 * need)}"
            )
        else:
            for half in self._halves(region, across=cells.width > cells.height):
                yield from self._fitted(half)

    def _halves(self, region: Window, across: bool) -> list[Window]:
        """Left and right, or else top and bottom, cut along the lattice of tie points."""
        halves = self.ties.lattice(region).halves(across)
        return [Window(*(n * self.ties.spacing for n in half)).overlap(region) for half in halves]

    def _is_large(self, shape: tuple[float, float]) -> bool:
        return shape[0] > USUAL_HEIGHT or shape[0] * shape[1] > USUAL_WINDOW

    def _smaller(self, region: Window, window: Window, table: NDArray[np.int32]) -> list[Window]:
        """Parts of a region whose windows should not be large, going by its pixels' usual size.

        That spares asking PROJ again after each halving. Windows come out wide and low, since
        their rows are copied one by one and the blocks above them must wait.
        """
        x_col, x_row, y_col, y_row = steps_of(table)
        parts = []
        waiting = [region]
        while waiting:
            part = waiting.pop()
            cells = self.ties.lattice(part)
            height = min(y_col * part.width + y_row * part.height, window.height)
            width = min(x_col * part.width + x_row * part.height, window.width)
            if part != region and (cells.size == 1 or not self._is_large((height, width))):
                parts.append(part)
                continue
            if height > USUAL_HEIGHT:
                across = y_col * part.width > y_row * part.height
            else:
                across = x_col * part.width > x_row * part.height
            across = cells.height == 1 or (across and cells.width > 1)
            waiting += self._halves(part, across)
        return parts

    def _read_only(self, area: Window) -> None:
        """Cuts the blocks at the edges of the area that is needed, if that saves a tenth."""
        blocks = self.source.blocks
        around = sum(blocks[index].size for index in blocks.covering(area))
        if area.size < 0.9 * around:
            self.source = self.source.restricted_to(area)


def _tiles(windows: Sequence[Window], side: int) -> Iterator[Window]:
    if sum(window.size for window in windows) > MAX_TILES * side**2:
        raise InputError(f"tiles of {side} pixels would be over {MAX_TILES}; use larger ones")
    for window in windows:
        yield from window.tiles(side)


def _in_order_of_scene(patches: Sequence[Patch], block_height: int) -> list[list[Patch]]:
    """Patches by panel, then by the last row of blocks that they need, then from left to right."""

    def panel(patch: Patch) -> int:
        return patch.window.col // PANEL

    def place(patch: Patch) -> tuple[int, int, int]:
        last_row = patch.window.row + patch.window.height - 1
        return panel(patch), last_row // block_height, patch.window.col

    return [list(each) for _, each in groupby(sorted(patches, key=place), panel)]
