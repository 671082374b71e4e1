"""A mosaic for reading, while another process may be changing it.

Nothing that is kept is trusted: the description is kept under the catalog's mark, and each chunk
under its own, and those are asked for anew in every request.
"""

import json
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilestream.exports.png import Key
from tilestream.io.formats.cf import CfGroup
from tilestream.io.formats.time_axis import TimeStep, listed, meeting, steps_of
from tilestream.io.formats.zarr_reader import decode_blosc, open_group
from tilestream.io.writers.zarr_metadata import chunk_key, chunk_shape
from tilestream.model.errors import InputError, TilestreamError, unknown
from tilestream.model.grid import Floats
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Array
from tilestream.mosaics.storage.catalog import Catalog, read_whole
from tilestream.mosaics.storage.overviews import levels
from tilestream.server.http.service import Refusal
from tilestream.server.maps.cache import Cache
from tilestream.server.maps.files import CATALOG, Files, files_at
from tilestream.server.maps.globe import Globe

CACHE_BYTES = 64 << 20  # for all mosaics together
Indices = NDArray[np.int64]
_chunks = Cache(CACHE_BYTES)


@dataclass(frozen=True)
class Variable:
    name: str
    description: str
    units: str | None
    key: Key | None
    dtype: np.dtype[Any]
    fill: float
    scale: float
    offset: float

    @classmethod
    def of(cls, group: CfGroup, name: str) -> "Variable":
        band, stored = group.band(name, step=0), group.variables[name]
        meaning = str(stored.attrs.get("long_name", name)), band.units, Key.of(stored.attrs)
        packing = stored.unwritten or 0, band.scale, band.offset
        return cls(name, *meaning, band.raster.dtype, *packing)

    @property
    def is_tally(self) -> bool:
        """Whether it holds counts or flags, whose fill is a value too."""
        return self.dtype.kind == "u"

    def unpacked(self, stored: Array) -> Floats:
        values = stored.astype("f8") * self.scale + self.offset
        return np.where((stored == self.fill) | ~np.isfinite(values), np.nan, values)


def _prominence(name: str) -> tuple[bool, bool, bool]:
    tally = name in ("count", "quality") or name.endswith("_count")
    return tally, not name.startswith("lst_"), name.endswith(("_std", "_range"))


class Mosaic:
    def __init__(self, location: str, files: Files, mark: str) -> None:
        self._location, self._files, self.mark = location, files, mark
        self.version = sha256(mark.encode()).hexdigest()[:12]
        catalog = Catalog.open(files.read, location).root
        self.design = catalog.design
        self.grids, self.globe = levels(self.design.grid), Globe(self.design.grid)
        with ExitStack() as stack:
            group = open_group(location, stack)[0]
            names = sorted(group.images, key=_prominence)
            self.variables = {name: Variable.of(group, name) for name in names}
            self.steps = steps_of(group)
        self.scenes = [0] * len(self.steps)  # how many each period has
        for part in catalog.parts:
            self.scenes[min(part.step, len(self.steps) - 1)] += part.count
        self.limits: dict[str, tuple[float, float]] = {}  # the default ones, once they are found

    def variable(self, name: str) -> Variable:
        if name not in self.variables:
            raise Refusal(404, str(unknown("variable", name, self.variables)))
        return self.variables[name]

    def step(self, period: str) -> TimeStep:
        found = self.steps[-1:] if period == "latest" else meeting(self.steps, period)
        if not found:
            raise Refusal(404, f"{period} is outside the mosaic, which has {listed(self.steps)}")
        if found[1:]:
            raise InputError(f"{period} has {listed(found)}; choose one, as in {found[0].start}")
        return found[0]

    def _key(self, variable: Variable, level: int, *index: int) -> str:
        name = f"{level}/{variable.name}" if level else variable.name
        return chunk_key(name, index, self.design.zarr_format)

    def _decoded(self, variable: Variable, level: int, key: str) -> Array | None:
        with reading():
            if (data := self._files.read(key)) is None:
                return None
        values = np.empty(chunk_shape(self.grids[level]), variable.dtype)
        try:
            decode_blosc(np.frombuffer(data, "u1"), values)
        except (ValueError, RuntimeError) as error:
            raise TilestreamError(f"the mosaic's chunk {key} is corrupt: {error}") from error
        return values

    def _chunk(self, variable: Variable, level: int, *index: int) -> Array | None:
        key = self._key(variable, level, *index)
        with reading():
            if not (mark := self._files.mark(key)):
                return None
        # A store that is made anew may give the same bytes another meaning.
        name = self._location, key, mark, variable.dtype, self.grids[level].shape
        return _chunks.get(name, lambda: self._decoded(variable, level, key))

    def values(
        self, variable: Variable, step: TimeStep, level: int, rows: Indices, cols: Indices
    ) -> Floats:
        """Of pixels within a level's grid; NaN where there is nothing to draw."""
        stored, chunks = np.full(rows.shape, variable.fill, variable.dtype), chunks_of(rows, cols)
        for number in np.unique(chunks).tolist():
            chunk = self._chunk(variable, level, step.index, *divmod(number, 1 << 32))
            if chunk is not None:
                here = chunks == number
                stored[here] = chunk[rows[here] % CHUNK, cols[here] % CHUNK]
        return variable.unpacked(stored)

    def value(self, variable: Variable, step: TimeStep, row: int, col: int) -> float | None:
        """Past the cache, which one long series would empty."""
        key = self._key(variable, 0, step.index, row // CHUNK, col // CHUNK)
        chunk = self._decoded(variable, 0, key) if self.scenes[step.index] else None
        stored = variable.fill if chunk is None else chunk[row % CHUNK, col % CHUNK]
        if variable.is_tally:
            return int(stored)
        value = float(variable.unpacked(np.array(stored, variable.dtype)))
        return float(f"{value:.9g}") if value == value else None  # without packing's noise


def whole_catalog(location: str, stored: bytes) -> bytes:
    """The file catalog/scenes.json with every scene listed in it, as format 1 has them."""
    files = files_at(location)
    with reading():
        catalog, scenes = read_whole(lambda: Catalog.open(files.read, location))
    if catalog.format == 1:
        return stored
    listing = catalog.root.model_dump(mode="json", exclude_defaults=True)
    listing["scenes"] = [entry.model_dump(mode="json", exclude_defaults=True) for entry in scenes]
    return json.dumps(listing, separators=(",", ":")).encode()


def chunks_of(rows: Indices, cols: Indices) -> Indices:
    """A number for each pixel's chunk."""
    return (rows // CHUNK << 32) + cols // CHUNK


@contextmanager
def reading() -> Iterator[None]:
    """A store that cannot be read is not the fault of the request."""
    try:
        yield
    except (InputError, ValueError, KeyError) as error:
        raise TilestreamError(f"the mosaic cannot be read: {error}") from error


class Shelf:
    """Holds the latest state of one pipeline's mosaic."""

    def __init__(self, location: str) -> None:
        self._location, self._lock = location, threading.Lock()
        self._mosaic: Mosaic | None = None

    def current(self) -> Mosaic | None:
        with reading():
            files = files_at(self._location)
            if not (mark := files.mark(CATALOG)):
                return None
            with self._lock:
                if not self._mosaic or self._mosaic.mark != mark:
                    # At a URL, a new store gets its root after its catalog.
                    rooted = files.mark("zarr.json") or files.mark(".zgroup")
                    self._mosaic = Mosaic(self._location, files, mark) if rooted else None
                return self._mosaic


_shelves: dict[str, Shelf] = {}


def mosaic_at(location: str) -> Mosaic | None:
    return _shelves.setdefault(location, Shelf(location)).current()
