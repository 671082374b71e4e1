"""An observation, which is one scene's values on the mosaic's grid, is stored as one object.

The object holds, in this order:

1. The mark `TSOBSERV`, and the length of the header as a 32-bit number.
2. The header, in JSON: the format, the scene, its layers and the windows of its footprint.
3. A table with the size and the CRC-32C of each layer of each strip, as 32-bit numbers.
4. Those strips, each compressed with Blosc. One that has no data is left out, with a size of zero.

Numbers are little-endian. A *strip* is the part of a window between two multiples of 128 rows, so a
deep stack can be read a few rows at a time. The first three items are the *head*, whose checksum
is in the catalog and names the object.
"""

import json
import struct
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, pairwise
from typing import Any

import google_crc32c
import numpy as np

from tilestream.io.formats.zarr.chunks import COMPRESSOR, decode_blosc
from tilestream.io.storage.spool import Spool
from tilestream.model.errors import SceneError
from tilestream.model.grid import Window
from tilestream.model.layer import Layer, chunk_of, is_all_fill
from tilestream.model.scene import Array
from tilestream.model.variable import CODING, PACKING
from tilestream.mosaics.storage.assembly import Assembler
from tilestream.mosaics.storage.records import Observation, SceneRecord, digest
from tilestream.plan.mosaic.stacks import STRIP

MAGIC = b"TSOBSERV"
FORMAT = 1
READ_WHOLE_BYTES = 256 << 10  # an object up to this size is read whole, in one request

_PREAMBLE = struct.Struct("<8sI")  # the mark, and the length of the header
_CHECKSUM_DIGITS = 32
_EMPTY_STRIP = (0, 0)  # the size and the CRC-32C of a strip that is left out
# If a stored layer differs in any of these, its values mean something else, whatever the packing.
_MEANING_ATTRIBUTES = ("units", *CODING)

# Reads from a key in the store, between a start and an end. None means that there is no such file.
ReadRange = Callable[[str, int, int], bytes | None]


class DamagedError(SceneError):
    """A stored observation is missing, or is not as it was written."""


class ObservationBuilder:
    """An observation that is being made. It takes patches in any order, and compresses them.

    Each strip goes into the `spool` once it is complete. The builder can be read as it is, so it
    also serves as scratch space for an observation that is not to be stored.
    """

    def __init__(self, scene: SceneRecord, layers: Sequence[Layer], spool: Spool) -> None:
        self._scene = scene
        self._layers = {layer.name: layer for layer in layers}
        self._window_in_chunk = {chunk_of(window): window for window in scene.footprint}
        self._assembler = Assembler(layers)
        self._spool = spool
        # The size and the CRC-32C of each strip that has data, by the strip and the layer's name.
        self._table: dict[tuple[Window, str], tuple[int, int]] = {}

    def write(self, window: Window, values: Mapping[str, Array] | None) -> None:
        """Take the values of a window of the footprint, by layer. None means that all are fill.

        The window must lie within one chunk. Several threads may write at once.
        """
        for strip in _strips_meeting(self._window_in_chunk[chunk_of(window)], window):
            part = strip.overlap(window)
            slices = part.within(window).slices
            part_values = {name: array[slices] for name, array in (values or {}).items()}
            complete = self._assembler.add(key=strip, whole=strip, part=part, values=part_values)
            if complete:
                self._compress(strip, complete)

    def _compress(self, strip: Window, values: Mapping[str, Array]) -> None:
        """Put the layers of a complete strip into the spool, except those that are all fill."""
        for name, array in values.items():
            if not is_all_fill(array, self._layers[name].fill):
                data = COMPRESSOR.encode(array)
                self._spool.put((self._scene.source, strip, name), data)
                self._table[strip, name] = (len(data), google_crc32c.value(data))

    def _compressed(self, strip: Window, name: str) -> bytes:
        """Return one layer of a strip from the spool, or no bytes if it has no data."""
        if (strip, name) not in self._table:
            return b""
        return self._spool.get((self._scene.source, strip, name))

    def read(self, window: Window, out: Mapping[str, Array]) -> None:
        """Fill the arrays in `out`, by layer, with a window that has been written."""
        for strip in _strips_meeting(self._window_in_chunk[chunk_of(window)], window):
            for name, array in out.items():
                data = np.frombuffer(self._compressed(strip, name), "u1")
                _decode_strip(data, strip, window, self._layers[name].fill, array)

    def finish(self) -> tuple[Observation, Iterator[bytes]]:
        """Return the catalog's reference to the whole observation, and the bytes of its object.

        The bytes come a strip at a time, so they need not all fit in memory.
        """
        header = {
            "format": FORMAT,
            "id": self._scene.id,
            "datetime": self._scene.datetime.isoformat() if self._scene.datetime else None,
            "layers": [_layer_header(layer) for layer in self._layers.values()],
            "windows": self._scene.footprint,
        }
        header_json = json.dumps(header, separators=(",", ":")).encode()
        strips = _strips_of_all(self._scene.footprint)
        table_keys = [(strip, name) for strip in strips for name in self._layers]
        table = np.array([self._table.get(key, _EMPTY_STRIP) for key in table_keys], "<u4")
        head = _PREAMBLE.pack(MAGIC, len(header_json)) + header_json + table.tobytes()

        observation = Observation(
            checksum=digest(head, _CHECKSUM_DIGITS),
            head=len(head),
            size=len(head) + int(table[:, 0].sum()),
        )
        body = (self._compressed(strip, name) for strip, name in table_keys)
        return observation, chain([head], body)


class StoredObservation:
    """An observation in a mosaic's store, open for reading.

    Opening it reads its head. Whatever is read is checked first, and raises DamagedError if it is
    missing or fails its checksum.
    """

    def __init__(self, scene: SceneRecord, read: ReadRange) -> None:
        assert scene.observation
        self._source = scene.source
        self._observation = scene.observation
        self._read_range = read
        self._first_bytes = b""  # the head, or all of a small object
        head = self._read_head()

        _, header_size = _PREAMBLE.unpack_from(head)
        table_start = _PREAMBLE.size + header_size
        header = json.loads(head[_PREAMBLE.size : table_start])
        self._layer_headers = {layer["name"]: layer for layer in header["layers"]}
        self._layer_numbers = {name: number for number, name in enumerate(self._layer_headers)}
        windows = [Window(*numbers) for numbers in header["windows"]]
        self._window_in_chunk = {chunk_of(window): window for window in windows}

        # The table has a row for each layer of the first strip, then of the second, and so on.
        strips = _strips_of_all(self._window_in_chunk.values())
        layer_count = len(self._layer_headers)
        self._first_table_row = {strip: number * layer_count for number, strip in enumerate(strips)}
        table = np.frombuffer(head, "<u4", offset=table_start).reshape(-1, 2)
        self._checksums = table[:, 1]
        # The data of row n lies between the offsets n and n + 1.
        self._offsets = len(head) + np.concatenate([[0], np.cumsum(table[:, 0], dtype="i8")])

    def _read_head(self) -> bytes:
        """Read and check the head. The rest of a small object comes with it, and is kept."""
        observation = self._observation
        is_small = observation.size <= READ_WHOLE_BYTES
        self._first_bytes = self._read_bytes(0, observation.size if is_small else observation.head)
        head = self._first_bytes[: observation.head]
        if digest(head, _CHECKSUM_DIGITS) != observation.checksum:
            raise self._damaged_error()
        return head

    def _damaged_error(self, fault: str = "is damaged") -> DamagedError:
        return DamagedError(self._source, f"its observation {self._observation.key} {fault}")

    def _read_bytes(self, start: int, end: int) -> bytes:
        """Return a range of the object, without a request if it is empty or is in memory."""
        if end <= len(self._first_bytes) or start == end:
            return self._first_bytes[start:end]
        data = self._read_range(self._observation.key, start, end)
        if data is None:
            raise self._damaged_error("is missing")
        if len(data) != end - start:
            raise self._damaged_error()
        return data

    def _fetch(self, strips: Sequence[Window]) -> Callable[[Window, int], Array]:
        """Fetch all the layers of some adjacent strips, in one request.

        Return a function that takes one of the strips and a layer's number, verifies that checksum,
        and gives the compressed bytes.
        """
        first_row = self._first_table_row[strips[0]]
        end_row = self._first_table_row[strips[-1]] + len(self._layer_headers)
        offsets = self._offsets[first_row : end_row + 1].tolist()
        fetched = np.frombuffer(self._read_bytes(offsets[0], offsets[-1]), "u1")

        def checked_bytes(strip: Window, layer_number: int) -> Array:
            """Return one layer of a strip, still compressed, if it is intact."""
            row = self._first_table_row[strip] + layer_number
            start = offsets[row - first_row] - offsets[0]
            stop = offsets[row - first_row + 1] - offsets[0]
            data = fetched[start:stop]
            if google_crc32c.value(data) != self._checksums[row]:
                raise self._damaged_error()
            return data

        return checked_bytes

    def verify(self) -> None:
        """Read the whole observation, and raise DamagedError unless every checksum holds."""
        for window in self._window_in_chunk.values():
            strips = _strips_of(window)
            checked_bytes = self._fetch(strips)
            for strip in strips:
                for layer_number in self._layer_numbers.values():
                    checked_bytes(strip, layer_number)

    def read(self, layers: Mapping[str, Layer], window: Window, out: Mapping[str, Array]) -> None:
        """Fill the arrays in `out` with a window of the observation, packed as `layers` say.

        The stored layers may differ from those, if the observation was kept through a rebuild for
        want of its source. Its values are then packed anew. A layer that it lacks, or has in other
        units or classes, has no data.
        """
        strips = _strips_meeting(self._window_in_chunk[chunk_of(window)], window)
        checked_bytes = self._fetch(strips)
        for name, array in out.items():
            requested = _layer_header(layers[name])
            stored = self._layer_headers.get(name)
            if stored is None or not _have_same_meaning(stored, requested):
                array[...] = layers[name].fill
                continue
            needs_repacking = stored != requested
            values = np.empty(array.shape, stored["dtype"]) if needs_repacking else array
            fill = np.nan if stored["fill"] is None else stored["fill"]
            for strip in strips:
                data = checked_bytes(strip, self._layer_numbers[name])
                _decode_strip(data, strip, window, fill, values)
            if needs_repacking:
                array[...] = _repack(values, stored, requested)


class ObservationCache:
    """The stored observations that were opened last, up to `capacity` of them.

    Neighbouring chunks read the same observations, and this saves reading their heads again. Any
    thread may use it.
    """

    def __init__(self, read: ReadRange, capacity: int) -> None:
        self._read = read
        self._capacity = capacity
        self._by_source: OrderedDict[str, StoredObservation] = OrderedDict()  # the latest is last
        self._lock = threading.Lock()

    def open(self, scene: SceneRecord) -> StoredObservation:
        """Return a scene's stored observation, and open it first unless it is in the cache."""
        with self._lock:
            observation = self._by_source.pop(scene.source, None)
        if observation is None:
            observation = StoredObservation(scene, self._read)
        with self._lock:
            self._by_source[scene.source] = observation
            if len(self._by_source) > self._capacity:
                self._by_source.popitem(last=False)
        return observation


def _strips_of(window: Window) -> list[Window]:
    """Cut a window at every multiple of STRIP rows of the mosaic's grid."""
    end = window.row + window.height
    first_cut = (window.row // STRIP + 1) * STRIP
    edges = [window.row, *range(first_cut, end, STRIP), end]
    return [window._replace(row=top, height=bottom - top) for top, bottom in pairwise(edges)]


def _strips_of_all(footprint: Iterable[Window]) -> Iterator[Window]:
    """Yield the strips of a whole footprint, in the order in which they are stored."""
    for window in footprint:
        yield from _strips_of(window)


def _strips_meeting(footprint_window: Window, window: Window) -> list[Window]:
    """Return those strips of one window of a footprint that overlap `window`."""
    return [strip for strip in _strips_of(footprint_window) if strip.meets(window)]


def _decode_strip(data: Array, strip: Window, window: Window, fill: float, out: Array) -> None:
    """Decompress one layer of a strip, and put what it has of `window` into `out`.

    `out` covers that window. `data` is empty if the strip is all fill.
    """
    part = strip.overlap(window)
    target = out[part.within(window).slices]
    if not data.size:
        target[...] = fill
    elif part == strip:  # all of it is wanted, so it needs no copy
        decode_blosc(data, target)
    else:
        whole_strip = np.empty(strip.shape, out.dtype)
        decode_blosc(data, whole_strip)
        target[...] = whole_strip[part.within(strip).slices]


def _layer_header(layer: Layer) -> dict[str, Any]:
    """Return what the header says of a layer: all that is needed to read its stored values.

    A fill of NaN is None, since JSON has no NaN.
    """
    header: dict[str, Any] = {
        "name": layer.name,
        "dtype": layer.dtype.str,
        "fill": None if np.isnan(layer.fill) else int(layer.fill),
    }
    for key in (*PACKING, *_MEANING_ATTRIBUTES):
        if key in layer.attributes:
            header[key] = layer.attributes[key]
    return header


def _have_same_meaning(stored: Mapping[str, Any], requested: Mapping[str, Any]) -> bool:
    """Return whether the headers of two layers have the same units, classes and flags."""
    return all(stored.get(key) == requested.get(key) for key in _MEANING_ATTRIBUTES)


def _repack(values: Array, stored: Mapping[str, Any], requested: Mapping[str, Any]) -> Array:
    """Convert values from the packing in one layer's header to that in another's.

    Values that the new packing cannot hold become fill. The result is float64, for the caller to
    cast.
    """
    unpacked = values * np.float64(stored.get("scale_factor", 1)) + stored.get("add_offset", 0)
    if stored["fill"] is not None:
        unpacked[values == stored["fill"]] = np.nan
    if requested["fill"] is None:  # the layer holds floats, which are not packed
        return np.asarray(unpacked)
    counts = np.rint((unpacked - requested.get("add_offset", 0)) / requested.get("scale_factor", 1))
    fits = np.abs(counts) <= np.iinfo(requested["dtype"]).max  # false for NaN too
    return np.asarray(np.where(fits, counts, requested["fill"]))
