"""Stages a mosaic's chunks as they are composited, and their overviews as those become complete."""

import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from tilestream.io.formats.zarr_reader import decode_blosc
from tilestream.io.storage.locations import redact
from tilestream.io.writers.zarr_metadata import COMPRESSOR, chunk_key, chunk_shape
from tilestream.model.errors import InputError
from tilestream.model.grid import Window
from tilestream.model.layer import CHUNK, Layer, chunk_of, is_filled
from tilestream.model.scene import Array
from tilestream.mosaics.storage.assembly import Assembler
from tilestream.mosaics.storage.overviews import halved, levels
from tilestream.mosaics.storage.records import ChunkKey
from tilestream.mosaics.storage.staging import Base, Staging

Values = tuple[Window, Array] | None  # what a chunk has within a window; the rest is fill
Changed = dict[str, Values]  # by layer, for those layers of a chunk that have changed


def parent_of(key: ChunkKey, generations: int = 1) -> ChunkKey:
    """The chunk of a coarser overview that this one is part of."""
    step, (row, col) = key
    return step, (row >> generations, col >> generations)


class Chunks:
    """Writes the chunks `changing` of the first of some `levels`, and their overviews in the rest.

    Level 0 is the mosaic itself. An overview's chunk is written once the last of its changing
    quarters has come, so nothing that was just written is read back. `finished` is told of each
    chunk of level 0, with the keys of its files.
    """

    def __init__(
        self,
        staging: Staging,
        layers: Sequence[Layer],
        zarr_format: int,
        changing: Collection[ChunkKey],
        of_levels: range,
        finished: Callable[[ChunkKey, list[str]], object],
    ) -> None:
        self.regions: dict[ChunkKey, Window] = {}  # what will be composited of each chunk
        self._staging = staging
        self._layers = {layer.name: layer for layer in layers}
        self._format = zarr_format
        self._levels = of_levels
        self._finished = finished
        self._grids = levels(layers[0].grid)
        self._assembler = Assembler(layers)
        self._lock = threading.Lock()
        self._quarters: defaultdict[tuple[int, ChunkKey], dict[ChunkKey, Changed]]
        self._quarters = defaultdict(dict)
        self._expected: dict[int, Counter[ChunkKey]] = {}
        for level in of_levels[1:]:
            changing = self._expected[level] = Counter(map(parent_of, set(changing)))

    def write(self, step: int, window: Window, values: Mapping[str, Array] | None) -> None:
        """Takes any part of a chunk's region. The call that completes the region stages it."""
        key = step, chunk_of(window)
        region = self.regions[key]
        planes = self._assembler.add(key, region, window, values or {})
        if planes is None:
            return
        changed: Changed = {}
        for name, layer in self._layers.items():
            has_data = planes and not is_filled(planes[name], layer.fill)
            own = (region, planes[name]) if has_data else None
            if self._stage(layer, 0, key, self._padded(layer, 0, key, own)):
                changed[name] = own
        self._finished(key, [self._key(layer, 0, key) for layer in self._layers.values()])
        self._pass_up(0, key, changed)

    def take_staged(self, key: ChunkKey) -> None:
        """Makes the overviews of a chunk of the first level that is staged already."""
        level = self._levels[0]
        changed: Changed = {}
        if len(self._levels) == 1:
            return
        for name, layer in self._layers.items():
            if self._key(layer, level, key) in self._staging.sizes:
                changed[name] = self._on_grid(level, key, self._read(layer, level, key))
        self._pass_up(level, key, changed)

    def _key(self, layer: Layer, level: int, key: ChunkKey) -> str:
        step, index = key
        name = f"{level}/{layer.name}" if level else layer.name
        return chunk_key(name, (step, *index), self._format)

    def _window(self, level: int, key: ChunkKey) -> Window:
        """A chunk's window, with its padding beyond the grid."""
        row, col = key[1]
        return Window(row * CHUNK, col * CHUNK, *chunk_shape(self._grids[level]))

    def _on_grid(self, level: int, key: ChunkKey, chunk: Array | None) -> Values:
        window = self._window(level, key).overlap(self._grids[level].window)
        return None if chunk is None else (window, chunk[: window.height, : window.width])

    def _padded(self, layer: Layer, level: int, key: ChunkKey, values: Values) -> Array | None:
        """The whole chunk that has these values."""
        if values is None:
            return None
        return _extended(layer, *values, self._window(level, key))

    def _read(self, layer: Layer, level: int, key: ChunkKey) -> Array | None:
        file = self._key(layer, level, key)
        is_void = self._staging.base is Base.REPLACED and file not in self._staging.sizes
        data = None if is_void else self._staging.read(file)
        if data is None:
            return None
        chunk = np.empty(self._window(level, key).shape, layer.dtype)
        try:
            decode_blosc(np.frombuffer(data, "u1"), chunk)
        except (ValueError, RuntimeError) as error:
            where = f"{redact(self._staging.place.location)}/{file}"
            raise InputError(f"{where} is corrupt; mend the mosaic with --rebuild") from error
        return chunk

    def _stage(self, layer: Layer, level: int, key: ChunkKey, chunk: Array | None) -> bool:
        """Stages a chunk, unless it is as it was. Returns whether its overviews need making."""
        file = self._key(layer, level, key)
        data = b"" if chunk is None else COMPRESSOR.encode(chunk)
        base = self._staging.base
        if not data and base in (Base.NOTHING, Base.REPLACED):
            return False
        if base is Base.SETTLED and not level and data == (self._staging.read(file) or b""):
            return False
        self._staging.put(file, data)
        return True

    def _pass_up(self, level: int, key: ChunkKey, changed: Changed) -> None:
        """Halves a chunk into its parent, and stages that if it was the last to come."""
        if level == self._levels[-1]:
            return
        halves = {name: _halved(self._layers[name], values) for name, values in changed.items()}
        level += 1
        parent = parent_of(key)
        with self._lock:
            quarters = self._quarters[level, parent]
            quarters[key] = halves
            if len(quarters) < self._expected[level][parent]:
                return
            del self._quarters[level, parent]

        patched: Changed = {}
        for name, layer in self._layers.items():
            own = {child: each[name] for child, each in quarters.items() if name in each}
            if own:
                chunk = self._patched(layer, level, parent, own)
                self._stage(layer, level, parent, chunk)
                patched[name] = self._on_grid(level, parent, chunk)
        self._pass_up(level, parent, patched)

    def _patched(
        self, layer: Layer, level: int, key: ChunkKey, quarters: Mapping[ChunkKey, Values]
    ) -> Array | None:
        """An overview's chunk with some of its quarters replaced; None if it is all fill."""
        window = self._window(level, key)
        half = CHUNK // 2
        children = len(list(window.overlap(self._grids[level].window).tiles(half)))
        old = self._read(layer, level, key) if len(quarters) < children else None
        chunk = np.full(window.shape, layer.fill, layer.dtype) if old is None else old
        for (_, (row, col)), values in quarters.items():
            if old is not None:
                chunk[Window(row * half, col * half, half, half).within(window).slices] = layer.fill
            if values:
                chunk[values[0].within(window).slices] = values[1]
        return None if is_filled(chunk, layer.fill) else chunk


def _extended(layer: Layer, window: Window, values: Array, to: Window) -> Array:
    """The values of a window, within a larger one that is otherwise fill."""
    if window == to:
        return np.ascontiguousarray(values)
    extended = np.full(to.shape, layer.fill, layer.dtype)
    extended[window.within(to).slices] = values
    return extended


def _halved(layer: Layer, values: Values) -> Values:
    if values is None:
        return None
    window, plane = values
    rows, cols = window.slices
    top, left = rows.start // 2, cols.start // 2
    coarse = Window(top, left, -(-rows.stop // 2) - top, -(-cols.stop // 2) - left)
    even = Window(*(2 * number for number in coarse))
    return coarse, halved(layer, _extended(layer, window, plane, even))
