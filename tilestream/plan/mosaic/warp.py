"""This module plans a warp, by which one scene becomes an observation on a mosaic's grid.

The scene is read or computed in *blocks*, which go straight into a *panel*: a buffer that is as
wide as the scene, or as a part of it, and holds only its latest rows. The mosaic's grid is filled
in *patches*, each by one launch that reads the panel. Patches go in the scene's own order, so each
block is made once, and nothing has to be copied for a patch.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from tilestream.geometry.tie_points import CELL_WORDS, NOWHERE, TiePointMemo, TiePoints
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Index, Tiling, Window, bounding_window
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Band
from tilestream.model.swath import Geometry, Swath
from tilestream.model.units import format_size
from tilestream.plan import memory
from tilestream.plan.bundle import Bundle, rounded_size
from tilestream.plan.memory import Limits, column_shifts, power_of_two_up_to
from tilestream.plan.mosaic.regions import halves_of, parts_within, tiles_of
from tilestream.plan.mosaic.warp_code import ResampledVariable, write_warp
from tilestream.plan.planner import Plan
from tilestream.plan.schedule.launches import INT

BUDGET_SHARES = 4  # one is for a panel, one for making a block, and two are for stacks
SMALLEST_BLOCK = 16  # cells a side
BLOCKS_IN_A_SHARE = 6  # blocks are made smaller until this many fit in a panel's share
WIDEST_SPACING = 64  # pixels between tie points
MAX_LATTICE_CELLS = 1 << 16  # of tie points, in one patch
MAX_KEPT_TABLE_BYTES = 8 << 20  # of tie points kept from planning; any more are found again later
# Columns of the scene under one patch. All their blocks must be made before the patch can start.
WIDEST_WINDOW = 2400
# A scene too wide for a panel of this size takes several, and the blocks at their edges are made
# twice.
USUAL_PANEL_BYTES = 176 << 20
MAX_RESTRICTED_SHARE = 0.9  # blocks are cut to the needed area only if it is less of them than this


@dataclass(frozen=True, eq=False)
class WarpSource:
    """The variables of a scene that is to be warped, all on one grid."""

    name: str
    grid: Geometry
    bands: Mapping[str, Band]  # how each variable is stored
    blocks: Tiling
    side: int  # a power of two; no block reaches across a multiple of it
    plan: Plan | None = None  # which computes the variables; None if they are read from a product

    def restricted_to(self, area: Window) -> "WarpSource":
        """Return the same source, with blocks that end at the edges of the area that is needed."""
        if not self.plan:
            return replace(self, blocks=self.blocks.cut_around(area))
        plan = self.plan.restricted_to(area)
        return replace(self, blocks=plan.layout.tiles, plan=plan)


@dataclass(frozen=True)
class WarpTarget:
    """Where a scene is warped to."""

    grid: Grid  # the mosaic's
    warped: Bundle  # how the warped variables are stored
    footprint: Sequence[Window]  # all that the scene covers of the grid
    windows: Sequence[Window]  # the parts of the footprint to make now


def share_of(limits: Limits) -> Limits:
    """Return the limits for a panel, or for making a block. Each has a quarter of the budget."""
    return Limits(limits.budget // BUDGET_SHARES, limits.largest_buffer, limits.copies)


def block_side(grid: Geometry, pixel_bytes: int, limits: Limits) -> int:
    """Return the side of a scene's blocks, which is small enough for a panel to hold several.

    The blocks of a swath are smaller, since it runs obliquely across the mosaic's grid.
    """
    budget = share_of(limits).budget
    side = CHUNK // 2 if isinstance(grid, Swath) else CHUNK
    while side > SMALLEST_BLOCK and BLOCKS_IN_A_SHARE * side * side * pixel_bytes > budget:
        side //= 2
    return side


@dataclass(frozen=True)
class Patch:
    """The part of a mosaic's grid that one launch fills."""

    region: Window  # on the mosaic's grid
    window: Window  # of the scene under it; empty if the scene does not reach the region
    # The tie points between the two, or None if there was no room to keep them.
    table: NDArray[np.int32] | None


@dataclass(frozen=True)
class Panel:
    """A window of the scene that passes through device memory, and the patches that read it.

    Its buffers are a ring of rows: a row of the window lies at its number modulo `rows`. Unless the
    ring holds the whole window, `rows` is a power of two and the window starts where a block does.
    """

    window: Window
    rows: int
    sizes: Sequence[int]  # the bytes of each variable's buffer
    patches: Sequence[Patch]  # in the order to run them

    @property
    def kernel_window(self) -> Window:
        """The window to pass to the warp kernel, which has the raster's `ts_wrap` as its row.

        `ts_wrap` has the bits of a row's number that the ring leaves out; see codegen/access.cl.
        """
        wrap = 0 if self.rows == self.window.height else -self.rows
        return self.window._replace(row=wrap)

    def window_holding(self, block: Window) -> Window:
        """Return the window of the scene that the buffers cover while they hold this block."""
        turns = (block.row - self.window.row) // self.rows
        return self.window._replace(row=self.window.row + turns * self.rows, height=self.rows)


class WarpPlan:
    """The plan of one scene's warp: its program, its panels and their patches.

    Parameters
    ----------
    source
        The scene.
    variables
        How each of its variables is resampled.
    target
        Where the scene goes.
    tile
        The largest side of a patch in pixels, or None for that of a chunk.
    limits
        The memory of the whole run, of which a panel takes a share.
    memo
        A cache of what earlier plans have found about the tie points between the same two grids.
    """

    def __init__(
        self,
        source: WarpSource,
        variables: Mapping[str, ResampledVariable],
        target: WarpTarget,
        tile: int | None,
        limits: Limits,
        memo: TiePointMemo,
    ) -> None:
        self.source = source
        self.warped = target.warped
        within = bounding_window(target.footprint)
        self.ties = TiePoints(
            target.grid, source.grid, source.name, within=within, widest=WIDEST_SPACING, memo=memo
        )
        self.code = write_warp(variables, target.warped, self.ties.spacing)

        self._limits = limits
        self._panel_budget = share_of(limits).budget
        self._reach = max(variable.kernel.reach for variable in variables.values())
        self._itemsizes = [band.raster.dtype.itemsize for band in source.bands.values()]
        self._block_side = source.side
        self._most_block_rows = self._block_rows_in_usual_panel()
        self._table_bytes = 0  # of the tie points of all patches so far
        self._blocks_by_window: dict[Window, dict[Window, Index]] = {}

        patches: list[Patch] = []
        for region in tiles_of(target.windows, tile or CHUNK):
            patches += self._fit_patches(region)
        # The patches that the scene does not reach, which need no panel.
        self.patches_off_scene = [patch for patch in patches if not patch.window.size]

        on_scene = [patch for patch in patches if patch.window.size]
        self.panels: list[Panel] = []
        if on_scene:
            # The area that is needed is known only if the whole footprint is made now, and is one
            # rectangle only if it cannot cross the seam.
            if target.windows == target.footprint and not self.ties.wraps:
                self._restrict_source(bounding_window(patch.window for patch in on_scene))
            self.panels += self._fit_panels(on_scene)

    def sizes(self, patch: Patch) -> list[int]:
        """Return the bytes of a patch's own two buffers: for its tie points and for its results."""
        table = self.ties.lattice(patch.region).size * CELL_WORDS * INT.itemsize
        results = patch.region.size * self.warped.pixel_bytes
        return [rounded_size(table, steps=1), rounded_size(results, steps=1)]

    def blocks(self, patch: Patch) -> dict[Window, Index]:
        """Return the blocks under a patch, by the window at which each lies in the panel.

        That is the block's own window, except past the seam of a raster that circles the globe.
        There it is one width of the raster further on.
        """
        return self._blocks_under(patch.window)

    def table(self, patch: Patch, panel: Panel) -> NDArray[np.int32]:
        """Return a patch's tie points, with their cells counted from the corner of its panel."""
        if patch.table is None:  # there was no room to keep it, so it is found again
            _, table = self.ties.locate(patch.region, self._reach)
        else:
            table = patch.table.copy()
        corner = patch.window.within(panel.window)
        # A lattice cell's first two words are the column and the row of its origin.
        is_on_scene = table[..., 0] != NOWHERE
        table[is_on_scene, :2] += np.array([corner.col, corner.row], "i4")
        return table

    def _blocks_under(self, window: Window) -> dict[Window, Index]:
        """Return what `blocks` does, for any window of the scene."""
        if window not in self._blocks_by_window:
            tiling = self.source.blocks
            blocks = {}
            for shift in column_shifts(window, width=tiling.cols[-1]):
                for index in tiling.covering(window.moved(right=-shift)):
                    blocks[tiling[index].moved(right=shift)] = index
            self._blocks_by_window[window] = blocks
        return self._blocks_by_window[window]

    def _block_rows(self, window: Window) -> range:
        """Return the numbers of the rows of blocks that a window of the scene touches."""
        first = window.row // self._block_side
        last = (window.row + window.height - 1) // self._block_side
        return range(first, last + 1)

    def _block_rows_in_usual_panel(self) -> int:
        """Return how many rows of blocks the usual panel holds: a power of two, at least 2."""
        row_bytes = self._block_side * self.source.grid.shape[1] * sum(self._itemsizes)
        rows = USUAL_PANEL_BYTES // row_bytes
        return max(power_of_two_up_to(rows), 2)

    def _fit_patches(self, region: Window) -> Iterator[Patch]:
        """Cut a region into patches, each small enough for a panel that fits the budget."""
        cells = self.ties.lattice(region)
        if cells.size > MAX_LATTICE_CELLS:
            yield from self._fit_halves(region)
            return

        window, table = self.ties.locate(region, self._reach)
        is_too_tall = len(self._block_rows(window)) > self._most_block_rows
        if cells.size > 1 and (is_too_tall or window.width > WIDEST_WINDOW):
            # One row of blocks is held back, since a window may start in the middle of one.
            tallest = (self._most_block_rows - 1) * self._block_side
            for part in parts_within(region, self.ties, window, table, (tallest, WIDEST_WINDOW)):
                yield from self._fit_patches(part)
            return

        patch = Patch(region, window, table)
        if window.size:
            needed = self._needed_bytes(self._panel_for([patch]))
        else:  # off the scene, a patch needs no panel
            needed = sum(self.sizes(patch))
        if needed <= self._panel_budget:
            self._table_bytes += table.nbytes
            if self._table_bytes > MAX_KEPT_TABLE_BYTES:
                patch = replace(patch, table=None)
            yield patch
        elif cells.size > 1:  # a single cell of the lattice cannot be halved
            yield from self._fit_halves(region)
        else:
            raise InputError(
                f"memory={format_size(self._limits.budget)} is too small: the smallest part of "
                f"{self.source.name} that can be warped needs {format_size(BUDGET_SHARES * needed)}"
            )

    def _fit_halves(self, region: Window) -> Iterator[Patch]:
        """Halve the longer side of a region, and cut each half into patches."""
        cells = self.ties.lattice(region)
        for half in halves_of(region, self.ties, side_by_side=cells.width > cells.height):
            yield from self._fit_patches(half)

    def _fit_panels(self, patches: Sequence[Patch]) -> Iterator[Panel]:
        """Divide patches into a left and a right half, until one panel can serve each group."""
        panel = self._panel_for(patches)
        fits = self._needed_bytes(panel) <= self._panel_budget
        # A panel that is hardly wider than one patch needs would gain nothing by being divided.
        is_narrow = panel.window.width <= WIDEST_WINDOW + 2 * self._block_side
        if len(patches) == 1 or (fits and (is_narrow or sum(panel.sizes) <= USUAL_PANEL_BYTES)):
            yield panel
            return

        left_to_right = sorted(patches, key=lambda patch: patch.window.col + patch.window.width / 2)
        middle = len(patches) // 2
        yield from self._fit_panels(left_to_right[:middle])
        yield from self._fit_panels(left_to_right[middle:])

    def _panel_for(self, patches: Sequence[Patch]) -> Panel:
        """Return the panel that serves these patches, whether or not it fits in memory."""
        under_patches = bounding_window(patch.window for patch in patches)
        window = bounding_window(self._blocks_under(under_patches))

        # The ring holds a power of two of rows of blocks. With at least two, the next can be made
        # while the last is in use.
        tallest = max(len(self._block_rows(patch.window)) for patch in patches)
        block_rows = 2
        while block_rows < tallest:
            block_rows *= 2
        rows = block_rows * self._block_side
        if rows < window.height:
            # The rows will wrap round, so start at a multiple of the side: no block is then split.
            above = window.row % self._block_side
            window = window._replace(row=window.row - above, height=window.height + above)
        rows = min(rows, window.height)

        sizes = []
        for itemsize in self._itemsizes:
            sizes.append(rounded_size(rows * window.width * itemsize + memory.SLACK, steps=16))

        def scene_order(patch: Patch) -> tuple[int, int]:
            last_block_row = self._block_rows(patch.window)[-1]
            return last_block_row, patch.window.col

        return Panel(window, rows, sizes, sorted(patches, key=scene_order))

    def _needed_bytes(self, panel: Panel) -> int:
        """Return the bytes that a panel and its largest patch take together.

        If any one buffer is too large for the device, the whole budget is added, so that they do
        not fit.
        """
        largest_patch = max((self.sizes(patch) for patch in panel.patches), key=sum)
        sizes = [*panel.sizes, *largest_patch]
        if not self._limits.allows_buffer(max(sizes)):
            return sum(sizes) + self._limits.budget
        return sum(sizes)

    def _restrict_source(self, area: Window) -> None:
        """Cut the scene's blocks at the edges of the area that is needed, if that saves a tenth."""
        blocks = self.source.blocks
        in_whole_blocks = sum(blocks[index].size for index in blocks.covering(area))
        if area.size < MAX_RESTRICTED_SHARE * in_whole_blocks:
            self.source = self.source.restricted_to(area)
            self._blocks_by_window.clear()
