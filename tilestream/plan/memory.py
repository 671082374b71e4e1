"""This module fits a program into the memory budget.

It chooses the tiles in which the grid is computed and the blocks in which each raster is uploaded,
and finds the size of every buffer.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tilestream.geometry.tie_points import CELL_WORDS
from tilestream.model.errors import InputError
from tilestream.model.grid import NO_MARGIN, Index, Margin, Tiling, Window
from tilestream.model.layer import CHUNK
from tilestream.model.swath import Geometry
from tilestream.model.units import format_size
from tilestream.plan.bundle import rounded_size
from tilestream.plan.codegen.program import Program
from tilestream.plan.graph import Read
from tilestream.plan.schedule.launches import INT, DeviceArray, Pass, TileInput
from tilestream.plan.schedule.totals import SLOT_BYTES

# The limits of a tile's side, in pixels.
SMALLEST_TILE = 8
LARGEST_TILE = 16384
MAX_TILES = 1 << 20
# The default tile is made smaller until this many fit, so that their work overlaps. It does not go
# below the given side for that purpose.
TILES_AT_ONCE = 2
SMALLEST_OVERLAPPING_TILE = 256
SMALLEST_GATHERED_BLOCK = 32  # cells a side

# Spare bytes after an array. A row's last run of floats is read whole; see codegen/frame.cl.
# Other modules use it as `memory.SLACK`, so that a test can take it away to find stray reads.
SLACK = 512
MAX_BUFFER_BYTES = 2**31 - 1  # kernels index their buffers with 32-bit integers
# Only a buffer of more bytes is rounded up for reuse. A smaller one costs little to allocate anew.
ROUNDED_FROM = 1 << 20
# For all the copies of a pass's totals, which must all be downloaded to be joined.
MAX_TOTALS_BYTES = 128 << 20
TOTALS_BUDGET_DIVISOR = 8  # they also take at most an eighth of the budget


@dataclass(frozen=True)
class Limits:
    """What the devices and the user allow a plan."""

    budget: int  # bytes of device memory
    largest_buffer: int  # bytes
    copies: int  # how many copies of a reduction's totals it takes to keep the device busy
    tile: int = CHUNK  # the side of a tile, unless the user asks for another

    def allows_buffer(self, size: int) -> bool:
        """Return whether a single buffer may have this many bytes."""
        return size <= min(self.largest_buffer, MAX_BUFFER_BYTES)


class BlockPart(NamedTuple):
    """The part of one block of a raster that a tile needs."""

    block: Index
    window: Window  # on the raster
    # The columns to add to place it under the tile. It is 0, except past the seam of a raster that
    # circles the globe.
    shift: int


def column_shifts(window: Window, width: int) -> range:
    """Return the first column of each repeat of a raster that a window reaches into.

    A raster that circles the globe repeats every `width` columns, and a window of it may run across
    the seam. For a window within the raster, the only shift is 0.
    """
    first = window.col // width * width
    return range(first, window.col + window.width, width)


def block_parts(window: Window, blocks: Tiling) -> list[BlockPart]:
    """Return the parts of blocks that make up a window of a raster."""
    parts = []
    for shift in column_shifts(window, width=blocks.cols[-1]):
        on_raster = window.moved(right=-shift)
        for index in blocks.covering(on_raster):
            parts.append(BlockPart(index, blocks[index].overlap(on_raster), shift))
    return parts


def check_tile(tile: int | None) -> None:
    """Raise `InputError` if the user asks for tiles that are too small or too large."""
    if tile is not None and not SMALLEST_TILE <= tile <= LARGEST_TILE:
        raise InputError(f"tile={tile} is outside {SMALLEST_TILE}-{LARGEST_TILE} pixels")


class Layout:
    """The tiles, blocks and buffer sizes of a program, for tiles of at most `side` pixels a side.

    If only an `area` of the grid will be computed, tiles also end at its edges and at those of its
    halo, so that nothing is read around it.

    Attributes
    ----------
    tiles
        The tiles of the grid.
    sizes
        The bytes of each array that needs a buffer for every tile. An input without a margin on the
        product's grid is not among them: it is a single block, which is used as it is.
    tile_bytes
        The most that one tile holds at once, with its blocks.
    pass_bytes
        The most that all the tiles of one pass share: the constant buffer and the totals.
    """

    def __init__(
        self,
        grid: Geometry,
        program: Program,
        side: int,
        limits: Limits,
        area: Window | None = None,
    ) -> None:
        self.grid = grid
        self.side = side
        self.limits = limits
        self.tiles = Tiling.nested(grid.shape, side, CHUNK)
        if area:
            with_halo = area.grown(_widest_margin(program.passes))
            self.tiles = self.tiles.cut_around(area).cut_around(with_halo)
        if len(self.tiles) > MAX_TILES:
            raise InputError(f"tiles of {side} pixels would be over {MAX_TILES}; use larger ones")

        self.sizes: dict[DeviceArray, int] = {}
        self._blocks: dict[Read, Tiling] = {}
        # For each gathered input, the window of its raster under each tile.
        self._gathered_windows: dict[TileInput, dict[Index, Window]] = {}
        for scene_pass in program.passes:
            for array in scene_pass.written_arrays:
                pixels = self.tiles.largest.grown(array.margin).size
                self.sizes[array] = pixels * array.dtype.itemsize + SLACK
            for tile_input in scene_pass.tile_inputs.values():
                self._add_input(tile_input)
        self.tile_bytes = max(self._tile_bytes(scene_pass) for scene_pass in program.passes)

        self.pass_bytes = 0
        self._pass_sizes: list[int] = []
        for scene_pass, code in program.passes.items():
            sizes = [code.constants.nbytes, *self.totals_sizes(scene_pass)]
            self.pass_bytes = max(self.pass_bytes, sum(sizes))
            self._pass_sizes += sizes

    def _add_input(self, tile_input: TileInput) -> None:
        """Choose the blocks of an input's raster, and find the sizes of the input's buffers."""
        read = tile_input.read
        array = tile_input.array
        largest_region = self.tiles.largest.grown(array.margin)
        block_side = self.side

        if tile_input.ties and tile_input.table:  # it is gathered from another grid
            cells = self._find_gathered_windows(tile_input)
            # Blocks are about as large as the window under a tile.
            block_side = power_of_two_up_to(int(cells**0.5))
            block_side = min(CHUNK, max(SMALLEST_GATHERED_BLOCK, block_side))

            size = cells * array.dtype.itemsize + SLACK
            if size > ROUNDED_FROM:  # the size differs from scene to scene
                size = rounded_size(size, steps=2)
            # A region may start and end within a cell of the lattice of tie points.
            lattice_rows = largest_region.height // tile_input.ties.spacing + 2
            lattice_cols = largest_region.width // tile_input.ties.spacing + 2
            self.sizes[tile_input.table] = lattice_rows * lattice_cols * CELL_WORDS * INT.itemsize
            self.sizes[array] = size
        elif array.margin:  # on the product's grid, but put together from several blocks
            height = min(largest_region.height, self.grid.shape[0])
            width = min(largest_region.width, self.grid.shape[1])
            self.sizes[array] = height * width * array.dtype.itemsize + SLACK

        if self.grid.coincides(read.band.grid):
            self._blocks[read] = self.tiles
        elif read not in self._blocks:
            self._blocks[read] = Tiling.regular(read.band.grid.shape, (block_side, block_side))

    def _find_gathered_windows(self, tile_input: TileInput) -> int:
        """Find the window of a gathered raster under each tile. Return the most cells in one."""
        assert tile_input.ties
        windows = {}
        for tile in self.tiles:
            region = self.region(tile, tile_input.array.margin)
            windows[tile] = tile_input.ties.window(region, tile_input.reach)
        self._gathered_windows[tile_input] = windows

        most_cells = max(window.size for window in windows.values())
        if most_cells == 0:
            read = tile_input.read
            raise InputError(f"{read.name}: {read.band.raster.name} does not overlap the scene")
        return most_cells

    def _tile_bytes(self, scene_pass: Pass) -> int:
        """Return the most bytes that one tile of a pass holds at once."""
        total = sum(self.sizes[array] for array in self.tile_arrays(scene_pass))
        for tile_input in scene_pass.tile_inputs.values():
            total += self._most_blocks(tile_input) * self.block_size(tile_input.read)
        return total

    def _most_blocks(self, tile_input: TileInput) -> int:
        """Return the most blocks of an input that any one tile needs."""
        if tile_input.array not in self.sizes:  # it has no buffer, since it is just one block
            return 1
        most = 0
        for tile in self.tiles:
            blocks = {part.block for part in self.parts(tile_input, tile)}
            most = max(most, len(blocks))
        return most

    def fits(self, tiles: int) -> bool:
        """Return whether the limits allow this many tiles on the device at once."""
        needed = self.pass_bytes + min(tiles, len(self.tiles)) * self.tile_bytes
        block_sizes = [self.block_size(read) for read in self._blocks]
        largest = max([*self.sizes.values(), *block_sizes, *self._pass_sizes])
        return needed <= self.limits.budget and self.limits.allows_buffer(largest)

    def tile_arrays(self, scene_pass: Pass) -> list[DeviceArray]:
        """Return the arrays of a pass for which every tile needs a buffer of its own."""
        arrays = []
        for tile_input in scene_pass.tile_inputs.values():
            if tile_input.array in self.sizes:
                arrays.append(tile_input.array)
            if tile_input.table:
                arrays.append(tile_input.table)
        return arrays + scene_pass.written_arrays

    def copies(self, scene_pass: Pass) -> int:
        """Return how many copies of each reduction's totals a pass has: a power of two.

        Together they take at most an eighth of the budget, unless a single copy is larger.
        """
        sizes = [SLOT_BYTES * reduction.slots for reduction in scene_pass.reductions] or [1]
        within_budget = min(self.limits.budget // TOTALS_BUDGET_DIVISOR, MAX_TOTALS_BYTES) // sum(
            sizes
        )
        within_buffer = self.limits.largest_buffer // max(sizes)
        most = min(self.limits.copies, within_budget, within_buffer)
        return power_of_two_up_to(max(most, 1))

    def totals_sizes(self, scene_pass: Pass) -> list[int]:
        """Return the bytes of each reduction's totals, with all their copies."""
        copies = self.copies(scene_pass)
        return [SLOT_BYTES * reduction.slots * copies for reduction in scene_pass.reductions]

    def block(self, read: Read, index: Index) -> Window:
        """Return the window of a raster that one of its blocks covers."""
        return self._blocks[read][index]

    def block_size(self, read: Read) -> int:
        """Return the bytes of a buffer that holds any block of a raster."""
        return self._blocks[read].largest.size * read.band.raster.dtype.itemsize + SLACK

    def region(self, tile: Index, margin: Margin) -> Window:
        """Return the window of a tile with a margin around it, as far as that is on the grid."""
        return self.tiles[tile].grown(margin).overlap(self.grid.window)

    def window(self, tile_input: TileInput, tile: Index) -> Window:
        """Return the window of an input's raster that a tile needs."""
        if tile_input.ties:
            return self._gathered_windows[tile_input][tile]
        return self.region(tile, tile_input.array.margin)

    def parts(self, tile_input: TileInput, tile: Index) -> Sequence[BlockPart]:
        """Return the parts of blocks from which a tile's input is put together."""
        if tile_input.array not in self.sizes:  # it has no buffer, since it is just one block
            return [BlockPart(tile, self.tiles[tile], shift=0)]
        return block_parts(self.window(tile_input, tile), self._blocks[tile_input.read])

    def order(self) -> Iterator[Index]:
        """Yield every tile, in an order that finishes one chunk before it starts the next."""
        chunks = Tiling.nested(self.grid.shape, max(self.side, CHUNK), CHUNK)
        for chunk in chunks:
            yield from self.tiles.covering(chunks[chunk])


def fit_layout(grid: Geometry, program: Program, tile: int | None, limits: Limits) -> Layout:
    """Return the layout with the largest tiles that the limits allow.

    The side starts as `tile`, or as the default if that is None, and goes down by powers of two.
    Raises `InputError` if no tiles are small enough.
    """
    check_tile(tile)
    side = tile or limits.tile
    while True:
        layout = Layout(grid, program, side, limits)
        should_overlap = tile is None and side > SMALLEST_OVERLAPPING_TILE
        if layout.fits(TILES_AT_ONCE if should_overlap else 1):
            return layout

        # A side beyond that of the grid changes nothing, so the next try starts below both.
        side_in_effect = min(side, max(grid.shape))
        side = power_of_two_up_to(side_in_effect - 1)
        # Halving the side would make four times as many tiles.
        if side < SMALLEST_TILE or 4 * len(layout.tiles) > MAX_TILES:
            need = format_size(layout.pass_bytes + layout.tile_bytes)
            raise InputError(
                f"memory={format_size(limits.budget)} is too small: even tiles of {layout.side} "
                f"pixels need {need}, in buffers of at most {format_size(limits.largest_buffer)}"
            )


def _widest_margin(passes: Iterable[Pass]) -> Margin:
    """Return how far beyond a tile any input of any pass reaches."""
    margin = NO_MARGIN
    for scene_pass in passes:
        for tile_input in scene_pass.tile_inputs.values():
            margin = margin.union(tile_input.array.margin)
    return margin


def power_of_two_up_to(number: int) -> int:
    """Return the largest power of two that is at most `number`, or 0 if that is 0."""
    return (1 << number.bit_length()) // 2
