"""Reads a mosaic while another process may be changing it.

Nothing that is cached is trusted. The metadata is kept under the fingerprint of the catalog, which
an update writes last, and each chunk under its own. Every request looks those up again.
"""

import json
import math
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilestream.exports.palettes import FlagLegend
from tilestream.io.formats.cf import CfGroup
from tilestream.io.formats.mosaic_periods import UNDATED, periods_of
from tilestream.io.formats.time_axis import TimeStep, describe_steps, steps_overlapping
from tilestream.io.formats.zarr.arrays import open_group
from tilestream.io.formats.zarr.chunks import decode_blosc
from tilestream.io.storage.store_files import StoreFiles, store_files
from tilestream.io.writers.zarr_metadata import chunk_key, chunk_shape
from tilestream.model.errors import InputError, TilestreamError, unknown
from tilestream.model.grid import Floats
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Array
from tilestream.mosaics.storage.catalog import CATALOG, Catalog, read_whole
from tilestream.mosaics.storage.overviews import levels
from tilestream.server.http.service import RefusedError
from tilestream.server.maps.cache import ArrayCache
from tilestream.server.maps.geography import GridGeography

CACHE_BYTES = 64 << 20  # of decoded chunks, for all mosaics together
_CHUNK_ROW_FACTOR = 1 << 32  # a chunk's number is its row times this, plus its column

Indices = NDArray[np.int64]

_chunk_cache = ArrayCache(CACHE_BYTES)


@dataclass(frozen=True)
class MapVariable:
    """One array of a mosaic: what it means, and how its values are stored.

    `legend` is None unless it holds classes or flags. A value is the stored number times `scale`,
    plus `offset`. `fill` is the stored number of a pixel that was never written.
    """

    name: str
    description: str
    units: str | None
    legend: FlagLegend | None
    dtype: np.dtype[Any]
    fill: float
    scale: float
    offset: float

    @classmethod
    def from_group(cls, group: CfGroup, name: str) -> "MapVariable":
        """Read the description of one of a mosaic's arrays."""
        band = group.band(name, step=0)
        array = group.variables[name]
        return cls(
            name=name,
            description=str(array.attrs.get("long_name", name)),
            units=band.units,
            legend=FlagLegend.from_attributes(array.attrs),
            dtype=band.raster.dtype,
            fill=array.unwritten or 0,
            scale=band.scale,
            offset=band.offset,
        )

    @property
    def is_count_or_flags(self) -> bool:
        """Whether it holds counts or flags. These are unsigned, and their fill is a value too."""
        return self.dtype.kind == "u"

    def unpack(self, stored: Array) -> Floats:
        """Return the values of stored numbers, with NaN for the fill."""
        values = stored.astype("f8") * self.scale + self.offset
        return np.where((stored == self.fill) | ~np.isfinite(values), np.nan, values)


class MosaicReader:
    """A mosaic as one version of its catalog describes it. Pixels are read as they are now.

    Attributes
    ----------
    fingerprint, version
        The fingerprint of the catalog's file, and a short digest of it for clients.
    grids
        The grid of each level. Level 0 is the full resolution, and each overview halves it.
    variables
        The arrays by name, in the order in which to offer them.
    steps, scene_counts
        The periods, and the number of scenes in each.
    default_limits
        The ends of each variable's colours, once `colours` has found them.
    """

    def __init__(self, location: str, files: StoreFiles, fingerprint: str) -> None:
        self._location = location
        self._files = files
        self.fingerprint = fingerprint
        self.version = sha256(fingerprint.encode()).hexdigest()[:12]

        catalog_root = Catalog.open(files.read, location).root
        self.spec = catalog_root.design
        self.grids = levels(self.spec.grid)
        self.geography = GridGeography(self.spec.grid)

        with ExitStack() as stack:
            group, _ = open_group(location, stack)
            names = sorted(group.images, key=_display_order)
            self.variables = {name: MapVariable.from_group(group, name) for name in names}
            self.steps = periods_of(group)

        self.scene_counts = [0] * len(self.steps)
        for part in catalog_root.parts:
            # The catalog and the time axis are read apart, so an update may come between.
            self.scene_counts[min(part.step, len(self.steps) - 1)] += part.count
        self.default_limits: dict[str, tuple[float, float]] = {}

    def variable(self, name: str) -> MapVariable:
        """Return the variable of this name, or refuse the request."""
        if name not in self.variables:
            raise RefusedError(404, str(unknown("variable", name, self.variables)))
        return self.variables[name]

    def step(self, period: str) -> TimeStep:
        """Return the one step that a year, month or day falls in, or the last for "latest"."""
        if period == str(UNDATED) and self.steps[0] is UNDATED:
            return UNDATED
        matches = self.steps[-1:] if period == "latest" else steps_overlapping(self.steps, period)
        if not matches:
            raise RefusedError(
                404, f"{period} is outside the mosaic, which has {describe_steps(self.steps)}"
            )
        if len(matches) > 1:
            raise InputError(
                f"{period} has {describe_steps(matches)}; choose one, as in {matches[0].start}"
            )
        return matches[0]

    def read_values(
        self, variable: MapVariable, step: TimeStep, level: int, rows: Indices, cols: Indices
    ) -> Floats:
        """Return the values of pixels within a level's grid, with NaN where none is to be drawn."""
        stored = np.full(rows.shape, variable.fill, variable.dtype)
        chunk_numbers = _chunk_numbers(rows, cols)
        for number in np.unique(chunk_numbers).tolist():
            chunk_row, chunk_col = divmod(number, _CHUNK_ROW_FACTOR)
            key = self._chunk_key(variable, level, (step.index, chunk_row, chunk_col))
            chunk = self._cached_chunk(variable, level, key)
            if chunk is not None:
                in_chunk = chunk_numbers == number
                stored[in_chunk] = chunk[rows[in_chunk] % CHUNK, cols[in_chunk] % CHUNK]
        return variable.unpack(stored)

    def read_value(self, variable: MapVariable, step: TimeStep, row: int, col: int) -> float | None:
        """Return the value of one pixel at full resolution, or None for no-data.

        It bypasses the cache, from which one long series would evict everything.
        """
        level = 0
        chunk = None
        if self.scene_counts[step.index]:  # a period without scenes has no chunks
            key = self._chunk_key(variable, level, (step.index, row // CHUNK, col // CHUNK))
            chunk = self._read_chunk(variable, level, key)
        stored = variable.fill if chunk is None else chunk[row % CHUNK, col % CHUNK]
        if variable.is_count_or_flags:
            return int(stored)

        value = float(variable.unpack(np.array(stored, variable.dtype)))
        if math.isnan(value):
            return None
        return float(f"{value:.9g}")  # without the stray digits that unpacking leaves

    def _chunk_key(self, variable: MapVariable, level: int, index: tuple[int, int, int]) -> str:
        """Return the key of the chunk whose index is its step, row and column."""
        array_path = f"{level}/{variable.name}" if level else variable.name
        return chunk_key(array_path, index, self.spec.zarr_format)

    def _cached_chunk(self, variable: MapVariable, level: int, key: str) -> Array | None:
        """Return a chunk from the cache, unless its file has changed. None means it is absent."""
        with _store_errors():
            fingerprint = self._files.fingerprint(key)
        if fingerprint is None:
            return None
        # The type and shape are included, as a new store may give the same bytes another meaning.
        cache_key = (self._location, key, fingerprint, variable.dtype, self.grids[level].shape)
        return _chunk_cache.get(cache_key, lambda: self._read_chunk(variable, level, key))

    def _read_chunk(self, variable: MapVariable, level: int, key: str) -> Array | None:
        """Read and decompress a chunk. None means that it is absent."""
        with _store_errors():
            data = self._files.read(key)
        if data is None:
            return None
        values = np.empty(chunk_shape(self.grids[level]), variable.dtype)
        try:
            decode_blosc(np.frombuffer(data, "u1"), values)
        except (ValueError, RuntimeError) as error:
            raise TilestreamError(f"the mosaic's chunk {key} is corrupt: {error}") from error
        return values


class _LatestReader:
    """The reader of one mosaic, which is replaced whenever the mosaic's catalog changes."""

    def __init__(self, location: str) -> None:
        self._location = location
        self._lock = threading.Lock()
        self._reader: MosaicReader | None = None

    def get(self) -> MosaicReader | None:
        """Return a reader of the mosaic as it is now, or None if there is no mosaic yet."""
        with _store_errors():
            files = store_files(self._location)
            fingerprint = files.fingerprint(CATALOG)
            if fingerprint is None:
                return None
            with self._lock:
                if self._reader is None or self._reader.fingerprint != fingerprint:
                    # At a URL, a new store's catalog is written before its Zarr root group.
                    if files.fingerprint("zarr.json") or files.fingerprint(".zgroup"):
                        self._reader = MosaicReader(self._location, files, fingerprint)
                    else:
                        self._reader = None
                return self._reader


_latest_readers: dict[str, _LatestReader] = {}  # by location


def current_mosaic(location: str) -> MosaicReader | None:
    """Return a reader of the mosaic at a path or URL as it is now, or None if there is none yet."""
    return _latest_readers.setdefault(location, _LatestReader(location)).get()


def catalog_with_scenes(location: str, stored: bytes) -> bytes:
    """Return the file catalog/scenes.json with every scene listed in it, as in format 1.

    `stored` is the file as it is in the store. In later formats it only names the catalog's parts.
    """
    files = store_files(location)
    with _store_errors():
        catalog, scenes = read_whole(lambda: Catalog.open(files.read, location))
    if catalog.format == 1:
        return stored
    content = catalog.root.model_dump(mode="json", exclude_defaults=True)
    content["scenes"] = [scene.model_dump(mode="json", exclude_defaults=True) for scene in scenes]
    return json.dumps(content, separators=(",", ":")).encode()


def count_chunks(rows: Indices, cols: Indices) -> int:
    """Return the number of chunks in which these pixels lie."""
    return len(np.unique(_chunk_numbers(rows, cols)))


def _chunk_numbers(rows: Indices, cols: Indices) -> Indices:
    """Return one number for each pixel's chunk, which is quicker to sort than a pair."""
    return (rows // CHUNK) * _CHUNK_ROW_FACTOR + cols // CHUNK


def _display_order(name: str) -> tuple[bool, bool, bool]:
    """Return a sort key that puts temperatures first, spreads after values, and counts last."""
    is_count_or_flags = name in ("count", "quality") or name.endswith("_count")
    return is_count_or_flags, not name.startswith("lst_"), name.endswith(("_std", "_range"))


@contextmanager
def _store_errors() -> Iterator[None]:
    """Report a store that cannot be read as the daemon's failure, and not as a bad request."""
    try:
        yield
    except (InputError, ValueError, KeyError) as error:
        raise TilestreamError(f"the mosaic cannot be read: {error}") from error
