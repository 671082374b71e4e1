"""Plans a run with a target grid: how one scene becomes an observation on a mosaic's grid.

The scene is read or computed in *blocks*, which go straight into a *panel*: a buffer that is as
wide as the scene, or as a part of it, and holds only its latest rows. The target is filled in
*patches*, each with one launch on the panel. Patches go in the scene's own order, so a block is
made once, and nothing is copied for a patch.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from tilestream.geometry.tie_points import CELL_WORDS, NOWHERE, Memo, TiePoints, steps_of
from tilestream.model.errors import InputError
from tilestream.model.grid import NOTHING, Grid, Index, Tiling, Window, bounding
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Band
from tilestream.model.swath import Geometry, Swath
from tilestream.model.units import format_size
from tilestream.plan import memory as layout
from tilestream.plan.bundle import Bundle, rounded
from tilestream.plan.memory import MAX_TILES, Limits
from tilestream.plan.mosaic.warp_code import Resampled, write_warp
from tilestream.plan.planner import Plan

MAX_CELLS = 1 << 16  # of tie points, in one patch
MOST_TABLES = 8 << 20  # bytes of tie points that are kept from planning; others are found again
WIDEST_SPACING = 64
SMALLEST_BLOCK = 16
WIDEST_WINDOW = 2400  # cells under a patch; all their blocks must be made before it can start
USUAL_PANEL = 176 << 20  # bytes; a wider scene takes several, and their edges are made twice


@dataclass(frozen=True, eq=False)
class WarpSource:
    """A scene's variables, on one grid. They are read, or else `plan` computes them."""

    name: str
    grid: Geometry
    bands: Mapping[str, Band]
    blocks: Tiling
    side: int  # a power of two; no block reaches across a multiple of it
    plan: Plan | None = None

    def restricted_to(self, area: Window) -> "WarpSource":
        """The same source, with blocks that end at the edges of the area that is needed."""
        if not self.plan:
            return replace(self, blocks=self.blocks.cut_around(area))
        plan = self.plan.restricted_to(area)
        return replace(self, blocks=plan.layout.tiles, plan=plan)


def share(limits: Limits) -> Limits:
    """A quarter of the budget: one is for a panel, one for making a block, two for stacks."""
    return Limits(limits.budget // 4, limits.largest_buffer, limits.copies)


def block_side(grid: Geometry, pixel_bytes: int, limits: Limits) -> int:
    """Small enough for a panel to hold several. A swath runs obliquely, so its are smaller."""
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
class Panel:
    """A window of the scene, and the patches that it serves, in the order to run them.

    Its buffers are a ring of so many `rows`: a row of the window lies at its number modulo that.
    Unless the ring holds the whole window, it is a power of two and the window starts with a block.
    `sizes` are the buffers' bytes, one for each variable.
    """

    window: Window
    rows: int
    sizes: Sequence[int]
    patches: Sequence[Patch]

    @property
    def covers(self) -> Window:
        """The window as the warp is told of it. In place of its row, it has what `ts_wrap` is."""
        wrap = 0 if self.rows == self.window.height else -self.rows
        return self.window._replace(row=wrap)

    def around(self, block: Window) -> Window:
        """The window that the buffers cover while they hold this block."""
        turns = (block.row - self.window.row) // self.rows
        return self.window._replace(row=self.window.row + turns * self.rows, height=self.rows)


@dataclass(frozen=True)
class Target:
    """Where a scene goes: its `footprint` on a grid, and the `windows` of that to make now."""

    grid: Grid
    warped: Bundle
    footprint: Sequence[Window]
    windows: Sequence[Window]


class Warping:
    """The plan of one scene's warp. `beside` has the patches that the scene does not reach."""

    def __init__(
        self,
        source: WarpSource,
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
        self.ties = TiePoints(target.grid, source.grid, source.name, within, WIDEST_SPACING, memo)
        self.code = write_warp(variables, target.warped, self.ties.spacing)
        self._reach = max(variable.kernel.reach for variable in variables.values())
        self._itemsizes = [band.raster.dtype.itemsize for band in source.bands.values()]
        self._side = source.side
        self._most_block_rows = self._block_rows_in(USUAL_PANEL)
        self._table_bytes = 0
        self._blocks: dict[Window, dict[Window, Index]] = {}

        patches = [p for tile in _tiles(target.windows, tile or CHUNK) for p in self._fitted(tile)]
        self.beside = [patch for patch in patches if not patch.window.size]
        patches = [patch for patch in patches if patch.window.size]
        if patches and target.windows == target.footprint and not self.ties.wraps:
            self._read_only(bounding(patch.window for patch in patches))
        self.panels = list(self._panels(patches)) if patches else []

    def _block_rows_in(self, size: int) -> int:
        """How many rows of blocks a panel of this size can hold across the scene: 2, 4, 8, ..."""
        row = self._side * self.source.grid.shape[1] * sum(self._itemsizes)
        return 1 << max((size // row).bit_length() - 1, 1)

    def sizes(self, patch: Patch) -> list[int]:
        """The bytes of a patch's own buffers: its tie points and its results."""
        table = 4 * CELL_WORDS * self.ties.lattice(patch.region).size
        results = patch.region.size * self.warped.pixel_bytes
        return [rounded(size, steps=1) for size in (table, results)]

    def blocks(self, patch: Patch) -> dict[Window, Index]:
        """The blocks under a patch, by where they lie in its panel.

        Across the seam of a raster that circles the globe, that is a turn further on.
        """
        if patch.window not in self._blocks:
            tiling, window = self.source.blocks, patch.window
            width = tiling.cols[-1]
            turns = range(window.col // width, (window.col + window.width - 1) // width + 1)
            self._blocks[window] = {
                tiling[index].moved(right=turn * width): index
                for turn in turns
                for index in tiling.covering(window.moved(right=-turn * width))
            }
        return self._blocks[patch.window]

    def table(self, patch: Patch, panel: Panel) -> NDArray[np.int32]:
        """The patch's tie points, counted from the corner of its panel."""
        if patch.table is None:
            table = self.ties.locate(patch.region, self._reach)[1]
        else:
            table = patch.table.copy()
        corner = patch.window.within(panel.window)
        table[table[..., 0] != NOWHERE, :2] += np.array([corner.col, corner.row], "i4")
        return table

    def _block_rows(self, window: Window) -> range:
        return range(window.row // self._side, (window.row + window.height - 1) // self._side + 1)

    def _panel(self, patches: Sequence[Patch]) -> Panel:
        around = bounding(patch.window for patch in patches)
        window = bounding(self.blocks(Patch(NOTHING, around, None)))
        block_rows = max(len(self._block_rows(patch.window)) for patch in patches)
        # With room for two rows of blocks, the next can be made while the last is in use.
        rows = self._side << max((block_rows - 1).bit_length(), 1)
        if rows < window.height:
            above = window.row % self._side
            window = window._replace(row=window.row - above, height=window.height + above)
        rows = min(rows, window.height)
        sizes = [rounded(rows * window.width * n + layout.SLACK, steps=16) for n in self._itemsizes]

        def place(patch: Patch) -> tuple[int, int]:
            return self._block_rows(patch.window)[-1], patch.window.col

        return Panel(window, rows, sizes, sorted(patches, key=place))

    def _need(self, panel: Panel) -> int:
        """The bytes that a panel and a patch take; over the budget if a buffer is too large."""
        patch_sizes = max(map(self.sizes, panel.patches), key=sum)
        sizes = [*panel.sizes, *patch_sizes]
        largest = min(self._limits.largest_buffer, 2**31 - 1)
        return sum(sizes) if max(sizes) <= largest else sum(sizes) + self._limits.budget

    def _panels(self, patches: Sequence[Patch]) -> Iterator[Panel]:
        """Halves a set of patches, into a left and a right one, until a panel can serve them."""
        panel = self._panel(patches)
        fits = self._need(panel) <= share(self._limits).budget
        is_narrow = panel.window.width <= WIDEST_WINDOW + 2 * self._side
        if len(patches) == 1 or (fits and (is_narrow or sum(panel.sizes) <= USUAL_PANEL)):
            yield panel
            return
        in_order = sorted(patches, key=lambda patch: 2 * patch.window.col + patch.window.width)
        yield from self._panels(in_order[: len(in_order) // 2])
        yield from self._panels(in_order[len(in_order) // 2 :])

    def _fitted(self, region: Window) -> Iterator[Patch]:
        """Halves a region until what it needs fits."""
        cells = self.ties.lattice(region)
        if cells.size > MAX_CELLS:
            for half in self._halves(region, across=cells.width > cells.height):
                yield from self._fitted(half)
            return
        window, table = self.ties.locate(region, self._reach)
        patch = Patch(region, window, table)
        is_tall = len(self._block_rows(window)) > self._most_block_rows
        if cells.size > 1 and (is_tall or window.width > WIDEST_WINDOW):
            for part in self._smaller(region, window, table):
                yield from self._fitted(part)
            return

        need = self._need(self._panel([patch])) if window.size else sum(self.sizes(patch))
        if need <= share(self._limits).budget:
            self._table_bytes += table.nbytes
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

    def _smaller(self, region: Window, window: Window, table: NDArray[np.int32]) -> list[Window]:
        """Parts of a region whose windows should be neither too tall nor too wide.

        Going by the pixels' usual size spares asking PROJ again after each halving.
        """
        x_col, x_row, y_col, y_row = steps_of(table)
        tallest = (self._most_block_rows - 1) * self._side
        parts = []
        waiting = [region]
        while waiting:
            part = waiting.pop()
            cells = self.ties.lattice(part)
            is_tall = min(y_col * part.width + y_row * part.height, window.height) > tallest
            is_wide = min(x_col * part.width + x_row * part.height, window.width) > WIDEST_WINDOW
            if part != region and (cells.size == 1 or not (is_tall or is_wide)):
                parts.append(part)
                continue
            per_col, per_row = (y_col, y_row) if is_tall else (x_col, x_row)
            across = per_col * part.width > per_row * part.height
            waiting += self._halves(part, cells.height == 1 or (across and cells.width > 1))
        return parts

    def _read_only(self, area: Window) -> None:
        """Cuts the blocks at the edges of the area that is needed, if that saves a tenth."""
        blocks = self.source.blocks
        around = sum(blocks[index].size for index in blocks.covering(area))
        if area.size < 0.9 * around:
            self.source = self.source.restricted_to(area)
            self._blocks.clear()


def _tiles(windows: Sequence[Window], side: int) -> Iterator[Window]:
    if sum(window.size for window in windows) > MAX_TILES * side**2:
        raise InputError(f"tiles of {side} pixels would be over {MAX_TILES}; use larger ones")
    for window in windows:
        yield from window.tiles(side)
