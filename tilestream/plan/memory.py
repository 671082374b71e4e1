"""Fits phases into memory: the tiles, the blocks in which rasters go up, and buffers' sizes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

from tilestream.geometry.tie_points import CELL_WORDS
from tilestream.model.errors import InputError
from tilestream.model.grid import NO_MARGIN, Index, Margin, Tiling, Window
from tilestream.model.layer import CHUNK
from tilestream.model.swath import Geometry
from tilestream.model.units import format_size
from tilestream.plan.bundle import rounded
from tilestream.plan.codegen.program import Program
from tilestream.plan.graph import Read
from tilestream.plan.schedule.launches import DeviceArray, Phase, TileInput

SMALLEST_TILE, LARGEST_TILE = 8, 16384
MAX_TILES = 1 << 20
SLACK = 512  # bytes after a plane, for a whole run of floats; see frame.cl
ROUNDED_FROM = 1 << 20  # bytes; a smaller buffer costs little to allocate anew
MOST_TOTALS = 128 << 20  # bytes, which all come down to be joined
TILES_AT_ONCE = 2  # the default tile shrinks until this many fit, so that work overlaps


@dataclass(frozen=True)
class Limits:
    budget: int
    largest_buffer: int
    copies: int  # of a reduction's totals, that keep the device busy
    tile: int = CHUNK  # unless another is asked for


class Piece(NamedTuple):
    """The part of a block that a tile needs, and the column shift that puts it in the tile."""

    block: Index
    window: Window
    shift: int


def pieces_of(window: Window, blocks: Tiling) -> list[Piece]:
    """The window of a raster that circles the globe may run past its last column."""
    width, pieces = blocks.cols[-1], []
    for turn in range(window.col // width, (window.col + window.width - 1) // width + 1):
        part = window._replace(col=window.col - turn * width)
        pieces += [Piece(i, blocks[i].overlap(part), turn * width) for i in blocks.covering(part)]
    return pieces


def check_tile(tile: int | None) -> None:
    if tile is not None and not SMALLEST_TILE <= tile <= LARGEST_TILE:
        raise InputError(f"tile={tile} is outside {SMALLEST_TILE}-{LARGEST_TILE} pixels")


class Layout:
    """A program's tiles and buffers, for tiles of at most `side` pixels.

    If only an `area` of the grid will be computed, tiles also end at its edges and at those of its
    halo, so that nothing is read around it.
    """

    def __init__(
        self,
        grid: Geometry,
        program: Program,
        side: int,
        limits: Limits,
        area: Window | None = None,
    ) -> None:
        self.grid, self.side, self.limits = grid, side, limits
        self.tiles = Tiling.nested(grid.shape, side, CHUNK)
        if area:
            halos = (feed.plane.margin for phase in program.phases for feed in phase.feeds.values())
            halo = reduce(Margin.union, halos, NO_MARGIN)
            self.tiles = self.tiles.cut_around(area).cut_around(area.grown(halo))
        if len(self.tiles) > MAX_TILES:
            raise InputError(f"tiles of {side} pixels would be over {MAX_TILES}; use larger ones")
        self._blocks: dict[Read, Tiling] = {}
        self._gathered: dict[TileInput, dict[Index, Window]] = {}
        self.sizes: dict[DeviceArray, int] = {}
        for phase in program.phases:
            for plane in phase.scratch:
                self.sizes[plane] = (
                    self.tiles.largest.grown(plane.margin).size * plane.dtype.itemsize + SLACK
                )
            for feed in phase.feeds.values():
                self._measure(feed)
        self.tile_bytes = max(map(self._tile_bytes, program.phases))
        self._shared = [code.constants.nbytes for code in program.phases.values()]
        self._shared += [size for phase in program.phases for size in self.totals_sizes(phase)]
        self.phase_bytes = max(
            code.constants.nbytes + sum(self.totals_sizes(phase))
            for phase, code in program.phases.items()
        )

    def _measure(self, feed: TileInput) -> None:
        read, plane, side = feed.read, feed.plane, self.side
        area = self.tiles.largest.grown(plane.margin)
        pixels = min(area.height, self.grid.shape[0]) * min(area.width, self.grid.shape[1])
        if feed.ties and feed.table:
            self._gathered[feed] = windows = {
                tile: feed.ties.window(self.region(tile, plane.margin), feed.reach)
                for tile in self.tiles
            }
            if not (pixels := max(window.size for window in windows.values())):
                raise InputError(f"{read.name}: {read.band.raster.name} does not overlap the scene")
            side = min(CHUNK, max(32, 1 << (int(pixels**0.5).bit_length() - 1)))
            rows, cols = (n // feed.ties.spacing + 2 for n in area.shape)
            self.sizes[feed.table] = rows * cols * CELL_WORDS * 4
        if self.grid.coincides(read.band.grid):
            self._blocks[read] = self.tiles
        self._blocks.setdefault(read, Tiling.regular(read.band.grid.shape, (side, side)))
        if feed.ties or plane.margin:
            self.sizes[plane] = pixels * plane.dtype.itemsize + SLACK
        if feed.ties and self.sizes[plane] > ROUNDED_FROM:  # it differs from scene to scene
            self.sizes[plane] = rounded(self.sizes[plane], steps=2)

    def _tile_bytes(self, phase: Phase) -> int:
        """The most that one tile of this phase holds at once."""
        total = sum(self.sizes[plane] for plane in self.planes(phase))
        for feed in phase.feeds.values():
            tiles = self.tiles if feed.plane in self.sizes else [(0, 0)]
            blocks = max(len({piece.block for piece in self.pieces(feed, tile)}) for tile in tiles)
            total += blocks * self.block_size(feed.read)
        return total

    def fits(self, tiles: int) -> bool:
        sizes = [*self.sizes.values(), *map(self.block_size, self._blocks), *self._shared]
        return self.phase_bytes + min(
            tiles, len(self.tiles)
        ) * self.tile_bytes <= self.limits.budget and max(sizes) <= min(
            self.limits.largest_buffer, 2**31 - 1
        )

    def planes(self, phase: Phase) -> list[DeviceArray]:
        """Those that need a buffer per tile. A feed without a size is just its one block."""
        fed = (plane for feed in phase.feeds.values() for plane in (feed.plane, feed.table))
        return [*(plane for plane in fed if plane and plane in self.sizes), *phase.scratch]

    def copies(self, phase: Phase) -> int:
        """Of each reduction's totals: a power of two."""
        sizes = [8 * reduction.slots for reduction in phase.reductions] or [1]
        room = min(self.limits.budget // 8, MOST_TOTALS) // sum(sizes)
        most = max(1, min(self.limits.copies, room, self.limits.largest_buffer // max(sizes)))
        return 1 << (most.bit_length() - 1)

    def totals_sizes(self, phase: Phase) -> list[int]:
        return [8 * reduction.slots * self.copies(phase) for reduction in phase.reductions]

    def block(self, read: Read, index: Index) -> Window:
        return self._blocks[read][index]

    def block_size(self, read: Read) -> int:
        return self._blocks[read].largest.size * read.band.raster.dtype.itemsize + SLACK

    def region(self, tile: Index, margin: Margin) -> Window:
        return self.tiles[tile].grown(margin).overlap(self.grid.window)

    def window(self, feed: TileInput, tile: Index) -> Window:
        """What the tile needs of the feed's raster."""
        return self._gathered[feed][tile] if feed.ties else self.region(tile, feed.plane.margin)

    def pieces(self, feed: TileInput, tile: Index) -> Sequence[Piece]:
        if feed.plane not in self.sizes:
            return [Piece(tile, self.tiles[tile], 0)]
        return pieces_of(self.window(feed, tile), self._blocks[feed.read])

    def order(self) -> Iterator[Index]:
        """Every tile, finishing one chunk before starting the next."""
        groups = Tiling.nested(self.grid.shape, max(self.side, CHUNK), CHUNK)
        for group in groups:
            yield from self.tiles.covering(groups[group])


def fit(grid: Geometry, program: Program, tile: int | None, limits: Limits) -> Layout:
    """The layout with the largest tile, up to the one asked for, that the budget holds."""
    check_tile(tile)
    side = tile or limits.tile
    while True:
        layout = Layout(grid, program, side, limits)
        if layout.fits(TILES_AT_ONCE if tile is None and side > 256 else 1):
            return layout
        side = (1 << (min(side, max(grid.shape)) - 1).bit_length()) // 2
        if side < SMALLEST_TILE or 4 * len(layout.tiles) > MAX_TILES:
            need = format_size(layout.phase_bytes + layout.tile_bytes)
            raise InputError(
                f"memory={format_size(limits.budget)} is too small: even tiles of {layout.side} "
                f"pixels need {need}, in buffers of at most {format_size(limits.largest_buffer)}"
            )
