"""The stored form of an observation: one scene's values on the mosaic's grid, in one object.

The object holds, in this order:

1. The mark `TSOBSERV`, and the length of the header as a 32-bit number.
2. The header, in JSON: the format, the scene, its layers and the windows of its footprint.
3. A table with the size and the CRC-32C of each layer of each strip, as 32-bit numbers.
4. Those strips, each compressed with Blosc. One that has no data is left out, with a size of zero.

Numbers are little-endian. A strip is the part of a window between two multiples of 128 rows, so a
deep stack can be read a few rows at a time. The first three items are the *head*, whose checksum
is in the catalog and names the object.
"""

import json
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, pairwise, starmap
from typing import Any

import google_crc32c
import numpy as np

from tilestream.io.formats.zarr_reader import decode_blosc
from tilestream.io.storage.spool import Spool
from tilestream.io.writers.zarr_metadata import COMPRESSOR
from tilestream.model.errors import SceneError
from tilestream.model.grid import Window
from tilestream.model.layer import Layer, chunk_of, is_filled
from tilestream.model.scene import Array
from tilestream.model.variable import CODING, PACKING
from tilestream.mosaics.storage.assembly import Assembler
from tilestream.mosaics.storage.records import Observation, SceneRecord, digest
from tilestream.plan.mosaic.stacks import STRIP

MARK = b"TSOBSERV"
FORMAT = 1
SMALL = 256 << 10  # bytes; up to this size an object is read whole, in one request
_PREAMBLE = struct.Struct("<8sI")
_MEANING = ("units", *CODING)

ReadRange = Callable[[str, int, int], bytes | None]  # from a key, a start and an end


class DamagedError(SceneError):
    """A stored observation is missing, or is not as it was written."""


def strips_of(window: Window) -> list[Window]:
    """The window, cut at every multiple of STRIP rows."""
    end = window.row + window.height
    rows = [window.row, *range((window.row // STRIP + 1) * STRIP, end, STRIP), end]
    return [window._replace(row=top, height=bottom - top) for top, bottom in pairwise(rows)]


def _strips_under(piece: Window, window: Window) -> list[Window]:
    return [strip for strip in strips_of(piece) if strip.meets(window)]


def _described(layer: Layer) -> dict[str, Any]:
    """What must be known of a layer to read its stored values."""
    known = {key: layer.attributes[key] for key in (*PACKING, *_MEANING) if key in layer.attributes}
    fill = None if np.isnan(layer.fill) else int(layer.fill)
    return {"name": layer.name, "dtype": layer.dtype.str, "fill": fill, **known}


def _decode(data: Array, strip: Window, window: Window, fill: float, out: Array) -> None:
    """Puts what a strip has of `window` into `out`, which covers that window."""
    part = strip.overlap(window)
    target = out[part.within(window).slices]
    if not data.size:
        target[...] = fill
    elif part == strip:
        decode_blosc(data, target)
    else:
        whole = np.empty(strip.shape, out.dtype)
        decode_blosc(data, whole)
        target[...] = whole[part.within(strip).slices]


class Draft:
    """An observation that is being made. It takes patches in any order, and compresses them.

    It can be read as it is, which serves as scratch space for one that is not to be stored.
    """

    def __init__(self, entry: SceneRecord, layers: Sequence[Layer], spool: Spool) -> None:
        self._entry = entry
        self._layers = {layer.name: layer for layer in layers}
        self._pieces = {chunk_of(window): window for window in entry.footprint}
        self._assembler = Assembler(layers)
        self._spool = spool
        self._table: dict[tuple[Window, str], tuple[int, int]] = {}

    def write(self, window: Window, values: Mapping[str, Array] | None) -> None:
        for strip in _strips_under(self._pieces[chunk_of(window)], window):
            part = strip.overlap(window)
            rows = part.within(window).slices
            given = {name: plane[rows] for name, plane in (values or {}).items()}
            complete = self._assembler.add(strip, strip, part, given)
            for name, plane in (complete or {}).items():
                if not is_filled(plane, self._layers[name].fill):
                    data = COMPRESSOR.encode(plane)
                    self._spool.put((self._entry.source, strip, name), data)
                    self._table[strip, name] = len(data), google_crc32c.value(data)

    def read(self, window: Window, out: Mapping[str, Array]) -> None:
        for strip in _strips_under(self._pieces[chunk_of(window)], window):
            for name, plane in out.items():
                data = np.frombuffer(self._compressed(strip, name), "u1")
                _decode(data, strip, window, self._layers[name].fill, plane)

    def _compressed(self, strip: Window, name: str) -> bytes:
        if (strip, name) not in self._table:
            return b""
        return self._spool.get((self._entry.source, strip, name))

    def finished(self) -> tuple[Observation, Iterator[bytes]]:
        """The record of the whole observation, and its bytes."""
        entry = self._entry
        about = {"format": FORMAT, "id": entry.id, "datetime": entry.datetime.isoformat()}
        about["layers"] = [_described(layer) for layer in self._layers.values()]
        about["windows"] = entry.footprint
        header = json.dumps(about, separators=(",", ":")).encode()
        strips = chain.from_iterable(map(strips_of, entry.footprint))
        keys = [(strip, name) for strip in strips for name in self._layers]
        table = np.array([self._table.get(key, (0, 0)) for key in keys], "<u4")
        head = _PREAMBLE.pack(MARK, len(header)) + header + table.tobytes()
        size = len(head) + int(table[:, 0].sum())
        record = Observation(checksum=digest(head, 32), head=len(head), size=size)
        return record, chain([head], starmap(self._compressed, keys))


class StoredObservation:
    """An observation in a mosaic's store. Whatever is read of it is checked first."""

    def __init__(self, entry: SceneRecord, read: ReadRange) -> None:
        assert entry.observation
        self._entry = entry
        self._record = entry.observation
        self._read_range = read
        self._start = b""
        self._start = self._bytes(0, self._record.size if self._is_small else self._record.head)
        head = self._start[: self._record.head]
        if digest(head, 32) != self._record.checksum:
            raise self._damaged()
        end = _PREAMBLE.size + _PREAMBLE.unpack_from(head)[1]
        about = json.loads(head[_PREAMBLE.size : end])
        self._layers = {layer["name"]: (n, layer) for n, layer in enumerate(about["layers"])}
        self._pieces = {chunk_of(Window(*window)): Window(*window) for window in about["windows"]}
        strips = chain.from_iterable(map(strips_of, self._pieces.values()))
        self._first_rows = {strip: n * len(self._layers) for n, strip in enumerate(strips)}
        table = np.frombuffer(head, "<u4", offset=end).reshape(-1, 2)
        self._checksums = table[:, 1]
        self._offsets = len(head) + np.concatenate([[0], np.cumsum(table[:, 0], dtype="i8")])

    @property
    def _is_small(self) -> bool:
        return self._record.size <= SMALL

    def _damaged(self, fault: str = "is damaged") -> DamagedError:
        return DamagedError(self._entry.source, f"its observation {self._record.key} {fault}")

    def _bytes(self, start: int, end: int) -> bytes:
        if end <= len(self._start) or start == end:
            return self._start[start:end]
        data = self._read_range(self._record.key, start, end)
        if data is None:
            raise self._damaged("is missing")
        if len(data) != end - start:
            raise self._damaged()
        return data

    def _checked(self, strips: Sequence[Window]) -> Callable[[Window, int], Array]:
        """Fetches adjacent strips at once. Returns what gives a layer of one, if it is intact."""
        first = self._first_rows[strips[0]]
        end = self._first_rows[strips[-1]] + len(self._layers)
        offsets = self._offsets[first : end + 1].tolist()
        fetched = np.frombuffer(self._bytes(offsets[0], offsets[-1]), "u1")

        def compressed(strip: Window, layer: int) -> Array:
            row = self._first_rows[strip] + layer
            start, stop = offsets[row - first : row - first + 2]
            data = fetched[start - offsets[0] : stop - offsets[0]]
            if google_crc32c.value(data) != self._checksums[row]:
                raise self._damaged()
            return data

        return compressed

    def verify(self) -> None:
        """Reads all of it, and raises DamagedError unless every checksum holds."""
        for piece in self._pieces.values():
            strips = strips_of(piece)
            compressed = self._checked(strips)
            for strip in strips:
                for layer in range(len(self._layers)):
                    compressed(strip, layer)

    def read(self, layers: Mapping[str, Layer], window: Window, out: Mapping[str, Array]) -> None:
        """Fills `out` with a window of the observation, as these layers hold it.

        One that was kept through a rebuild, for want of its source, may have other layers. Its
        values are then packed anew, and what it lacks has no data.
        """
        strips = _strips_under(self._pieces[chunk_of(window)], window)
        compressed = self._checked(strips)
        for name, plane in out.items():
            wanted = _described(layers[name])
            number, stored = self._layers.get(name, (0, {}))
            if not stored or any(stored.get(key) != wanted.get(key) for key in _MEANING):
                plane[...] = layers[name].fill
                continue
            values = plane if stored == wanted else np.empty(plane.shape, stored["dtype"])
            fill = np.nan if stored["fill"] is None else stored["fill"]
            for strip in strips:
                _decode(compressed(strip, number), strip, window, fill, values)
            if values is not plane:
                plane[...] = _repacked(values, stored, wanted)


def _repacked(values: Array, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> Array:
    """Values in one layer's packing, as another's would hold them."""
    unpacked = values * np.float64(stored.get("scale_factor", 1)) + stored.get("add_offset", 0)
    if stored["fill"] is not None:
        unpacked[values == stored["fill"]] = np.nan
    if wanted["fill"] is None:
        return np.asarray(unpacked)
    steps = np.rint((unpacked - wanted.get("add_offset", 0)) / wanted.get("scale_factor", 1))
    fits = np.abs(steps) <= np.iinfo(wanted["dtype"]).max
    return np.asarray(np.where(fits, steps, wanted["fill"]))
