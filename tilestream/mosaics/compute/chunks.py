"""A chunk writer stages a mosaic's chunks as they are composited, and builds their overviews.

Level 0 is the mosaic itself, and each further level has half the resolution of the one before. So
up to four chunks, the *children*, make one chunk of the next level, their *parent*. Each child
fills one quarter of its parent.
"""

import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tilestream.io.formats.zarr.chunks import COMPRESSOR, decode_blosc
from tilestream.io.storage.locations import redact
from tilestream.io.writers.zarr_metadata import chunk_key, chunk_shape
from tilestream.model.errors import InputError
from tilestream.model.grid import Window
from tilestream.model.layer import CHUNK, Layer, chunk_of, is_all_fill
from tilestream.model.scene import Array
from tilestream.mosaics.storage.assembly import Assembler
from tilestream.mosaics.storage.overviews import halved, levels
from tilestream.mosaics.storage.records import ChunkKey
from tilestream.mosaics.storage.staging import Staging, StagingBase

QUARTER_SIDE = CHUNK // 2  # pixels that a child covers along each side of its parent


class _ChunkValues(NamedTuple):
    """One layer of a chunk: its values within a window of the level's grid. The rest is fill."""

    window: Window
    array: Array


# The layers of one chunk that have changed, by name. None means that a layer is now all fill.
_ChangedLayers = dict[str, _ChunkValues | None]


def parent_of(key: ChunkKey, generations: int = 1) -> ChunkKey:
    """Return the chunk that this one is part of, so many levels coarser."""
    step, (row, col) = key
    return step, (row >> generations, col >> generations)


class ChunkWriter:
    """The sink of a compositor, which stages some chunks and all the overviews above them.

    A parent is written once the last of its changing children has come, so nothing that was just
    written is read back. Several threads may write at once.

    Parameters
    ----------
    regions
        The chunks that will be composited, each with the window of it that will be written.
    staged
        The chunks that will be given to `add_staged`.
    levels_to_write
        The level of those chunks, and then the levels of the overviews to make from them.
    on_composited
        Is called for each chunk of `regions` once it is staged, with the keys of its layers' files.
    """

    def __init__(
        self,
        staging: Staging,
        layers: Sequence[Layer],
        zarr_format: int,
        regions: Mapping[ChunkKey, Window],
        staged: Collection[ChunkKey],
        levels_to_write: range,
        on_composited: Callable[[ChunkKey, list[str]], object],
    ) -> None:
        self._staging = staging
        self._layers = {layer.name: layer for layer in layers}
        self._zarr_format = zarr_format
        self._regions = regions
        self._levels = levels_to_write
        self._on_composited = on_composited
        self._grids = levels(layers[0].grid)
        self._assembler = Assembler(layers)
        self._lock = threading.Lock()

        # The halved children that have come so far, by their parent's level and key.
        self._quarters: defaultdict[tuple[int, ChunkKey], dict[ChunkKey, _ChangedLayers]]
        self._quarters = defaultdict(dict)
        # How many children each parent must wait for, by level.
        self._expected_quarters: dict[int, Counter[ChunkKey]] = {}
        children = {*regions, *staged}
        for level in levels_to_write[1:]:
            parents = Counter(parent_of(child) for child in children)
            self._expected_quarters[level] = parents
            children = set(parents)

    def write(self, step: int, window: Window, values: Mapping[str, Array] | None) -> None:
        """Take the composites of any part of a chunk's region, by layer. None means all fill.

        The call that completes the region stages the chunk, and any overviews that waited for it.
        """
        key = (step, chunk_of(window))
        region = self._regions[key]
        arrays = self._assembler.add(key, region, window, values or {})
        if arrays is None:  # other parts of the region have yet to come
            return
        level = 0  # composites are always of the mosaic's own resolution
        changed: _ChangedLayers = {}
        for name, layer in self._layers.items():
            has_data = bool(arrays) and not is_all_fill(arrays[name], layer.fill)
            new_values = _ChunkValues(region, arrays[name]) if has_data else None
            if self._stage(layer, level, key, self._to_chunk(layer, level, key, new_values)):
                changed[name] = new_values
        self._on_composited(key, [self._file(layer, level, key) for layer in self._layers.values()])
        self._add_to_parent(level, key, changed)

    def add_staged(self, key: ChunkKey) -> None:
        """Make the overviews of a chunk of the first level that has been staged already."""
        if len(self._levels) == 1:  # there are no overviews to make
            return
        level = self._levels[0]
        changed: _ChangedLayers = {}
        for name, layer in self._layers.items():
            if self._file(layer, level, key) in self._staging.sizes:
                changed[name] = self._from_chunk(level, key, self._read(layer, level, key))
        self._add_to_parent(level, key, changed)

    # One layer of one chunk. As an array, it has its stored shape, and is None if it is all fill.

    def _file(self, layer: Layer, level: int, key: ChunkKey) -> str:
        """Return the key in the store of one layer of a chunk."""
        step, (row, col) = key
        array_path = f"{level}/{layer.name}" if level else layer.name
        return chunk_key(array_path, (step, row, col), self._zarr_format)

    def _window(self, level: int, key: ChunkKey) -> Window:
        """Return a chunk's window, including any padding beyond the edge of the grid."""
        _, (row, col) = key
        return Window(row * CHUNK, col * CHUNK, *chunk_shape(self._grids[level]))

    def _to_chunk(
        self, layer: Layer, level: int, key: ChunkKey, values: _ChunkValues | None
    ) -> Array | None:
        """Pad some values with fill to make a whole chunk."""
        if values is None:
            return None
        return _pad(layer, values, self._window(level, key))

    def _from_chunk(self, level: int, key: ChunkKey, chunk: Array | None) -> _ChunkValues | None:
        """Return the part of a whole chunk that lies on the grid."""
        if chunk is None:
            return None
        window = self._window(level, key).overlap(self._grids[level].window)
        return _ChunkValues(window, chunk[: window.height, : window.width])

    def _read(self, layer: Layer, level: int, key: ChunkKey) -> Array | None:
        """Read a chunk as it is staged, or else as the mosaic has it."""
        file = self._file(layer, level, key)
        if self._staging.base is StagingBase.REPLACED and file not in self._staging.sizes:
            return None  # the mosaic's own chunks are about to go
        data = self._staging.read(file)
        if data is None:
            return None
        chunk = np.empty(self._window(level, key).shape, layer.dtype)
        try:
            decode_blosc(np.frombuffer(data, "u1"), chunk)
        except (ValueError, RuntimeError) as error:
            where = f"{redact(self._staging.destination.location)}/{file}"
            raise InputError(f"{where} is corrupt; mend the mosaic with --rebuild") from error
        return chunk

    def _stage(self, layer: Layer, level: int, key: ChunkKey, chunk: Array | None) -> bool:
        """Stage a chunk, or its removal if it is all fill, unless that would change nothing.

        Return whether it was staged, in which case its overviews must be made again.
        """
        file = self._file(layer, level, key)
        data = b"" if chunk is None else COMPRESSOR.encode(chunk)
        base = self._staging.base
        if not data and base in (StagingBase.NOTHING, StagingBase.REPLACED):
            return False  # there is no old chunk to remove
        # After an update that was cut short, an equal chunk may still have outdated overviews.
        may_be_skipped = base is StagingBase.SETTLED and level == 0
        if may_be_skipped and data == (self._staging.read(file) or b""):
            return False
        self._staging.put(file, data)
        return True

    # Overviews

    def _add_to_parent(self, level: int, key: ChunkKey, changed: _ChangedLayers) -> None:
        """Halve a chunk's changed layers into a quarter of its parent.

        If the parent waits for no other child, stage it, and go on up to the next level.
        """
        if level == self._levels[-1]:
            return
        quarter = {name: _halve(self._layers[name], values) for name, values in changed.items()}
        parent_level = level + 1
        parent = parent_of(key)
        with self._lock:
            quarters = self._quarters[parent_level, parent]
            quarters[key] = quarter
            if len(quarters) < self._expected_quarters[parent_level][parent]:
                return
            del self._quarters[parent_level, parent]
        changed_in_parent = self._stage_parent(parent_level, parent, quarters)
        self._add_to_parent(parent_level, parent, changed_in_parent)

    def _stage_parent(
        self, level: int, key: ChunkKey, quarters: Mapping[ChunkKey, _ChangedLayers]
    ) -> _ChangedLayers:
        """Stage each layer of an overview's chunk that has changed in any child. Return those."""
        changed: _ChangedLayers = {}
        for name, layer in self._layers.items():
            new_quarters = {
                child: layers[name] for child, layers in quarters.items() if name in layers
            }
            if new_quarters:
                chunk = self._with_quarters(layer, level, key, new_quarters)
                self._stage(layer, level, key, chunk)
                changed[name] = self._from_chunk(level, key, chunk)
        return changed

    def _with_quarters(
        self,
        layer: Layer,
        level: int,
        key: ChunkKey,
        quarters: Mapping[ChunkKey, _ChunkValues | None],
    ) -> Array | None:
        """Return an overview's chunk with some quarters replaced, or None if it is all fill.

        `quarters` go by their children's keys. The old chunk is read only if some others stay.
        """
        window = self._window(level, key)
        on_grid = window.overlap(self._grids[level].window)
        child_count = len(list(on_grid.tiles(QUARTER_SIDE)))  # under four at the grid's edges
        old_chunk = self._read(layer, level, key) if len(quarters) < child_count else None
        chunk = np.full(window.shape, layer.fill, layer.dtype) if old_chunk is None else old_chunk
        for (_, (row, col)), values in quarters.items():
            if old_chunk is not None:  # clear the quarter, since the new values may not fill it
                quarter = Window(row * QUARTER_SIDE, col * QUARTER_SIDE, QUARTER_SIDE, QUARTER_SIDE)
                chunk[quarter.within(window).slices] = layer.fill
            if values is not None:
                chunk[values.window.within(window).slices] = values.array
        return None if is_all_fill(chunk, layer.fill) else chunk


def _pad(layer: Layer, values: _ChunkValues, outer: Window) -> Array:
    """Return a contiguous array for the window `outer`, with these values and otherwise fill."""
    if values.window == outer:
        return np.ascontiguousarray(values.array)
    padded = np.full(outer.shape, layer.fill, layer.dtype)
    padded[values.window.within(outer).slices] = values.array
    return padded


def _halve(layer: Layer, values: _ChunkValues | None) -> _ChunkValues | None:
    """Return some values as the next level has them. Their window is first grown to even edges."""
    if values is None:
        return None
    rows, cols = values.window.slices
    top = rows.start // 2
    left = cols.start // 2
    height = (rows.stop + 1) // 2 - top
    width = (cols.stop + 1) // 2 - left
    padded = _pad(layer, values, Window(2 * top, 2 * left, 2 * height, 2 * width))
    return _ChunkValues(Window(top, left, height, width), halved(layer, padded))
