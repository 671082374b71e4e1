"""The compression and decoding of Zarr chunks.

zarr-python can read every layout. But the usual one, a file for each chunk with at most a common
compressor, is decoded here instead, straight into the caller's array. That is the direct path.
"""

import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numcodecs
import numpy as np
from zarr.storage import LocalStore

from tilestream.io.formats.cf import slice_index
from tilestream.io.formats.chunked_raster import assign
from tilestream.io.formats.zarr.remote import RemoteStore
from tilestream.io.storage.locations import redact
from tilestream.model.errors import InputError, TilestreamError
from tilestream.model.grid import Shape, Window
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Array

COMPRESSOR = numcodecs.Blosc("lz4", 5, numcodecs.Blosc.SHUFFLE)  # of all that tilestream writes

_BLOSC_HEADER = struct.Struct("<4xI4xI")  # with the decoded size and the encoded size
_scratch = threading.local()

_ChunkDecoder = Callable[[Array, Array], None]  # takes a chunk's bytes, and the array to fill


def scratch_bytes(purpose: str, size: int) -> Array:
    """Return a buffer of `size` bytes, which this thread's next call for that purpose reuses.

    Fresh pages of memory cost as much as decoding into them.
    """
    buffer: Array | None = getattr(_scratch, purpose, None)
    if buffer is None or buffer.size < size:
        buffer = np.empty(size + size // 4, "u1")  # with room for a slightly larger chunk
        setattr(_scratch, purpose, buffer)
    return buffer[:size]


def decode_blosc(data: Array, out: Array) -> None:
    """Decompress a Blosc chunk into `out`, or raise `ValueError` if either's size is wrong."""
    # Blosc trusts its header, and would read past the end of a truncated chunk.
    has_header = data.size >= _BLOSC_HEADER.size
    if not has_header or _BLOSC_HEADER.unpack_from(data.data) != (out.nbytes, data.size):
        raise ValueError("its size does not match its header")
    numcodecs.Blosc().decode(data, out=out)


def _decode_zstd(data: Array, out: Array) -> None:
    decompressed = numcodecs.Zstd().decode(data)
    _decode_uncompressed(np.frombuffer(decompressed, "u1"), out)


def _decode_uncompressed(data: Array, out: Array) -> None:
    out[...] = data.view(out.dtype).reshape(out.shape)


# By the names of an array's compressors.
_DECODERS: dict[tuple[str, ...], _ChunkDecoder] = {
    (): _decode_uncompressed,
    ("blosc",): decode_blosc,
    ("zstd",): _decode_zstd,
}


def _direct_decoder(array: Any) -> _ChunkDecoder | None:
    """Return the decoder of a Zarr array's chunks, or None if they need zarr-python.

    The chunks must be plain values in C order, under no compressor or one common one.
    """
    metadata = array.metadata.to_dict()
    if metadata["zarr_format"] == 2:
        is_plain = not metadata["filters"] and metadata["order"] == "C" and array.dtype.isnative
        compressors = [codec.codec_id for codec in array.compressors]
    else:
        serialiser, *later_codecs = metadata["codecs"]
        endian = serialiser.get("configuration", {}).get("endian", "little")
        is_plain = serialiser["name"] == "bytes" and endian == "little"
        compressors = [codec["name"] for codec in later_codecs]
    return _DECODERS.get(tuple(compressors)) if is_plain else None


def _grouped_shape(chunk_shape: Shape) -> Shape:
    """Return the shape of as many whole chunks as fit in a tile, and at least one."""
    height, width = (max(1, CHUNK // side) * side for side in chunk_shape)
    return height, width


class ZarrSlice:
    """One two-dimensional slice of a Zarr array, and the way in which its chunks are decoded.

    `axes` and `positions` select it, as in `slice_index`.

    Attributes
    ----------
    is_direct
        Whether its chunks take the direct path.
    read_shape
        The shape of what is decoded at a time. That is one chunk on the direct path, and otherwise
        a group of chunks, to spare calls into zarr-python.
    """

    def __init__(
        self, array: Any, location: str, axes: tuple[int, int], positions: tuple[int, ...]
    ) -> None:
        row_axis, col_axis = axes
        self.array = array
        self.name = redact(location)
        self.shape = array.shape[row_axis], array.shape[col_axis]
        self._axes = axes
        self._positions = positions
        self._rows_come_first = row_axis < col_axis
        self._chunk_shape = array.chunks[row_axis], array.chunks[col_axis]

        chunks_are_flat = np.prod(array.chunks) == np.prod(self._chunk_shape)
        has_chunk_files = isinstance(array.store, LocalStore | RemoteStore)
        self._decoder = None
        if has_chunk_files and chunks_are_flat and self._rows_come_first:
            self._decoder = _direct_decoder(array)
        self.is_direct = self._decoder is not None
        self.read_shape = self._chunk_shape if self.is_direct else _grouped_shape(self._chunk_shape)

    @contextmanager
    def decoding_errors(self, chunk: Window) -> Iterator[None]:
        """Report a failure in the block as an `InputError` that names the chunk."""
        try:
            yield
        except (TilestreamError, MemoryError):
            raise
        except Exception as error:  # each codec and store has errors of its own
            subject = f"the chunk of {self.name} at row {chunk.row}, column {chunk.col}"
            raise InputError(f"{subject} is corrupt or unreadable: {error}") from error

    def values(self, window: Window) -> Array:
        """Read the values under a window through zarr-python."""
        values: Array = self.array[slice_index(self._positions, self._axes, window.slices)]
        return values if self._rows_come_first else values.T

    def key(self, chunk: Window) -> str:
        """Return the path of a chunk's file within the array's folder."""
        height, width = self._chunk_shape
        row_and_col = chunk.row // height, chunk.col // width
        index = slice_index(self._positions, self._axes, row_and_col)
        return str(self.array.metadata.encode_chunk_key(index))

    def _has_chunk_layout(self, out: Array) -> bool:
        """Return whether `out` has the shape, type and order of a stored chunk."""
        return (
            out.shape == self._chunk_shape
            and out.dtype == self.array.dtype
            and out.flags.c_contiguous
        )

    def is_stored_as(self, out: Array) -> bool:
        """Return whether a chunk's file holds exactly the bytes that belong in `out`."""
        return self._decoder is _decode_uncompressed and self._has_chunk_layout(out)

    def decode(self, data: Array | None, out: Array) -> None:
        """Decode a chunk's bytes into `out` by the direct path. An unwritten chunk has None."""
        assert self._decoder
        if data is None:
            assign(out, self.array.fill_value or 0)
        elif self._has_chunk_layout(out):
            self._decoder(data, out)
        else:  # such as at the array's edge, where a stored chunk is padded
            stored_dtype = self.array.dtype
            height, width = self._chunk_shape
            buffer = scratch_bytes("decoded", height * width * stored_dtype.itemsize)
            padded = buffer.view(stored_dtype).reshape(height, width)
            self._decoder(data, padded)
            assign(out, padded[: out.shape[0], : out.shape[1]])
