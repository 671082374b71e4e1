"""Reads Zarr. zarr-python owns metadata and every layout; plain chunks take a direct path."""

import os
import struct
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numcodecs
import numpy as np
import zarr
from zarr.errors import ZarrUserWarning
from zarr.storage import LocalStore, ZipStore

from tilestream.io.formats.cf import CfGroup, CfVariable, plane_index
from tilestream.io.formats.chunked_raster import Chunked, Decode, assign, gathered
from tilestream.io.formats.prefetch import Answers, Prefetching
from tilestream.io.formats.quiet import ignoring
from tilestream.io.formats.zarr_remote import RemoteStore
from tilestream.io.storage import background
from tilestream.io.storage.allowed_roots import check, check_tree
from tilestream.io.storage.locations import ROOT_DOCUMENTS, UNFINISHED, is_url, redact
from tilestream.io.storage.remote import AbsentError, Remote
from tilestream.model.errors import InputError, TilestreamError
from tilestream.model.grid import Window
from tilestream.model.scene import Array, Raster

ZARR_THREADS = 32  # that wait while zarr-python fetches shards and other layouts
_scratch = threading.local()


def _reused(purpose: str, size: int) -> Array:
    """Memory that this thread keeps, since fresh pages cost as much as decoding into them."""
    if getattr(_scratch, purpose, np.empty(0)).size < size:
        setattr(_scratch, purpose, np.empty(size + size // 4, "u1"))
    return getattr(_scratch, purpose, np.empty(0, "u1"))[:size]


def decode_blosc(data: Array, out: Array) -> None:
    # Blosc trusts its header, and would read past the end of a truncated chunk.
    if data.size < 16 or struct.unpack_from("<4xI4xI", data.data) != (out.nbytes, data.size):
        raise ValueError("its size does not match its header")
    numcodecs.Blosc().decode(data, out=out)


def _zstd(data: Array, out: Array) -> None:
    _plain(np.frombuffer(numcodecs.Zstd().decode(data), "u1"), out)


def _plain(data: Array, out: Array) -> None:
    out[...] = data.view(out.dtype).reshape(out.shape)


def _direct_codec(array: Any) -> Callable[[Array, Array], None] | None:
    """The decoder of an array whose chunks are C-ordered bytes under one common compressor."""
    about = array.metadata.to_dict()
    if about["zarr_format"] == 2:
        simple = not about["filters"] and about["order"] == "C" and array.dtype.isnative
        names = [codec.codec_id for codec in array.compressors]
    else:
        first, *rest = about["codecs"]
        endian = first.get("configuration", {}).get("endian", "little")
        simple = first["name"] == "bytes" and endian == "little"
        names = [codec["name"] for codec in rest]
    decoders = {(): _plain, ("blosc",): decode_blosc, ("zstd",): _zstd}
    return decoders.get(tuple(names)) if simple else None


class _Plane:
    """Two axes of an array, and how their chunks are decoded."""

    def __init__(
        self, array: Any, location: str, axes: tuple[int, int], plane: tuple[int, ...]
    ) -> None:
        self.array = array
        self.name = redact(location)
        self.shape = array.shape[axes[0]], array.shape[axes[1]]
        self._axes = axes
        self._plane = plane
        self._chunk = array.chunks[axes[0]], array.chunks[axes[1]]
        planar = axes[0] < axes[1] and np.prod(array.chunks) == np.prod(self._chunk)
        has_files = isinstance(array.store, LocalStore | RemoteStore)
        self.codec = _direct_codec(array) if has_files and planar else None
        self.unit = self._chunk if self.codec else gathered(self._chunk)

    @contextmanager
    def decoding(self, chunk: Window) -> Iterator[None]:
        """Names the chunk in any error."""
        try:
            yield
        except (TilestreamError, MemoryError):
            raise
        except Exception as error:  # each codec and store has errors of its own
            at = f"the chunk of {self.name} at row {chunk.row}, column {chunk.col}"
            raise InputError(f"{at} is corrupt or unreadable: {error}") from error

    def values(self, window: Window) -> Array:
        """The values under a window, read by zarr-python."""
        values: Array = self.array[plane_index(self._plane, self._axes, window.slices)]
        return values if self._axes[0] < self._axes[1] else values.T

    def key(self, chunk: Window) -> str:
        place = chunk.row // self._chunk[0], chunk.col // self._chunk[1]
        index = plane_index(self._plane, self._axes, place)
        return str(self.array.metadata.encode_chunk_key(index))

    def fits(self, out: Array) -> bool:
        """Whether `out` is laid out as a stored chunk is."""
        return out.shape == self._chunk and out.dtype == self.array.dtype and out.flags.c_contiguous

    def decode(self, data: Array | None, out: Array) -> None:
        """Decodes a chunk's bytes by the direct path. An unwritten chunk has None."""
        assert self.codec
        stored = self.array.dtype
        if data is None:
            assign(out, self.array.fill_value or 0)
        elif self.fits(out):
            self.codec(data, out)
        else:
            whole = _reused("decoded", int(np.prod(self._chunk)) * stored.itemsize)
            whole = whole.view(stored).reshape(self._chunk)
            self.codec(data, whole)
            assign(out, whole[: out.shape[0], : out.shape[1]])


class _LocalRaster(Chunked):
    """A plane of an array in a folder or a zip file."""

    def __init__(self, plane: _Plane, location: str) -> None:
        self._plane = plane
        self._location = location
        super().__init__(plane.name, plane.shape, plane.array.dtype, plane.unit)

    def decode(self, chunk: Window, out: Array) -> None:
        plane = self._plane
        with plane.decoding(chunk):
            if not plane.codec:
                assign(out, plane.values(chunk))
                return
            is_raw = plane.codec is _plain and plane.fits(out)
            as_it_is = out.reshape(-1).view("u1") if is_raw else None
            plane.decode(self._encoded(plane.key(chunk), as_it_is), out)

    def _encoded(self, key: str, place: Array | None) -> Array | None:
        """In `place`, if that is just its size."""
        try:
            check(path := Path(self._location, key))
            with path.open("rb", 0) as file:
                size = os.fstat(file.fileno()).st_size
                data = (
                    place if place is not None and place.size == size else _reused("encoded", size)
                )
                return data[: file.readinto(data.data)]
        except FileNotFoundError:
            return None

    def identity(self) -> str | None:
        store = self._plane.array.store
        if isinstance(store, LocalStore):
            return _digest(_listing(self._location))
        return _digest(_mark(store.path.stat()))


class _RemoteRaster(Prefetching):
    """A plane of an array at a URL."""

    def __init__(self, plane: _Plane) -> None:
        self._plane = plane
        self._remote: Remote = plane.array.store.root / plane.array.path
        super().__init__(plane.name, plane.shape, plane.array.dtype, plane.unit)

    def fetched_size(self, chunk: Window) -> int:
        height, width = self._plane.unit
        return int(height * width * self._plane.array.dtype.itemsize)

    def request(self, chunks: Sequence[Window], urgent: bool) -> dict[Window, Answers]:
        return {chunk: [self._start(chunk)] for chunk in chunks}

    def _start(self, chunk: Window) -> Future[Any]:
        """The chunk's bytes for the direct path, and otherwise its values."""
        if self._plane.codec:
            return background.start((self._remote / self._plane.key(chunk)).fetch)
        return background.threads("zarr", ZARR_THREADS).submit(self._plane.values, chunk)

    @contextmanager
    def decoder_of(self, answers: Mapping[Window, Answers]) -> Iterator[Decode]:
        def decode(chunk: Window, out: Array) -> None:
            (answer,) = answers[chunk]
            with self._plane.decoding(chunk):
                if not self._plane.codec:
                    assign(out, answer.result())
                elif isinstance(answer.exception(), AbsentError):
                    self._plane.decode(None, out)
                else:
                    self._plane.decode(np.frombuffer(answer.result(), "u1"), out)

        yield decode

    def identity(self) -> str | None:
        listing = self._remote.marks()
        if not listing or not all(mark for _, mark in listing):
            return None
        return _digest(listing)


def _raster(array: Any, location: str, axes: tuple[int, int], at: tuple[int, ...]) -> Raster:
    plane = _Plane(array, location, axes, at)
    if isinstance(array.store, RemoteStore):
        return _RemoteRaster(plane)
    return _LocalRaster(plane, location)


def _digest(listing: object) -> str:
    return sha256(repr(listing).encode()).hexdigest()[:32]


def _mark(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns


def _listing(folder: str) -> list[tuple[str, object]]:
    with os.scandir(folder) as entries:
        return sorted(
            (e.name, _listing(e.path) if e.is_dir() else _mark(e.stat())) for e in entries
        )


def _variable(array: Any, location: str) -> CfVariable:
    attrs = dict(array.attrs)
    named = getattr(array.metadata, "dimension_names", None) or attrs.get("_ARRAY_DIMENSIONS")
    unnamed = [*(f"dim_{n}" for n in range(array.ndim - 2)), "y", "x"][-array.ndim :]
    dims = tuple(map(str, named if named and len(named) == array.ndim else unnamed))[: array.ndim]
    fill = array.fill_value if array.dtype.kind in "iuf" else None
    if array.metadata.zarr_format == 2 and fill is not None:
        attrs.setdefault("_FillValue", fill)
    unwritten = None if fill is None else float(fill)

    def values() -> Array:
        try:
            return np.asarray(array[...])
        except TilestreamError:
            raise
        except Exception as error:
            raise InputError(f"{redact(location)} is corrupt or unreadable: {error}") from error

    return CfVariable(
        dims, array.shape, attrs, values, partial(_raster, array, location), unwritten
    )


def _store(location: str, stack: ExitStack) -> tuple[Any, str]:
    """The store, and the path of the root within it."""
    if is_url(location):
        return RemoteStore(Remote.at(location)), ""
    check_tree(location)
    if Path(location).is_dir():
        if (Path(location) / UNFINISHED).exists() and not is_zarr_node(Path(location)):
            raise InputError(f"{location} is unfinished; run the command that began it again")
        return LocalStore(location, read_only=True), ""
    with ZipFile(location) as archive:
        entries = [name.rpartition("/") for name in archive.namelist()]
    roots = [folder for folder, _, name in entries if name in (*ROOT_DOCUMENTS, ".zarray")]
    if not roots:
        raise InputError(f"{location} holds no Zarr store; if it is a scene, unpack it first")
    return stack.enter_context(ZipStore(location, mode="r")), min(roots, key=len)


def _require_array(remote: Remote) -> None:
    if not any((remote / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
        if (remote / UNFINISHED).exists():
            raise InputError(f"{remote} is unfinished; run the command that began it again")
        raise InputError(f"{remote} does not exist, or is not a Zarr store")


def is_zarr_node(path: Path) -> bool:
    return any((path / name).exists() for name in (*ROOT_DOCUMENTS, ".zarray"))


@contextmanager
def _opening(location: str) -> Iterator[None]:
    try:
        with ignoring(ZarrUserWarning):
            yield
    except (TilestreamError, MemoryError):
        raise
    except Exception as error:  # each store has errors of its own
        reason = str(error).replace(location, redact(location))
        raise InputError(f"{redact(location)} cannot be opened as Zarr: {reason}") from error


def _group(group: Any, location: str) -> CfGroup:
    def child(name: str) -> CfGroup | None:
        with _opening(location):
            found = group.get(name)
            return _group(found, f"{location}/{name}") if isinstance(found, zarr.Group) else None

    arrays = sorted(group.arrays(), key=lambda item: item[0])
    variables = {name: _variable(array, f"{location}/{name}") for name, array in arrays}
    return CfGroup(location, variables, dict(group.attrs), child)


def open_group(location: str, stack: ExitStack) -> tuple[CfGroup, str | None]:
    """The group at `location`; or, for an array, the group around it and the array's name."""
    location = location.rstrip("/") if is_url(location) else str(Path(location).absolute())
    with _opening(location):
        store, root = _store(location, stack)
        # Consolidated metadata goes stale when a store is edited; only a server needs it.
        consolidated = None if is_url(location) else False
        parent, _, name = location.rpartition("/")
        if remote := store.root if isinstance(store, RemoteStore) else None:
            parent, name = remote.parent.url, remote.name
        try:
            group = zarr.open_group(store, mode="r", path=root, use_consolidated=consolidated)
        except (ValueError, FileNotFoundError):
            if remote:
                _require_array(remote)
            array = zarr.open_array(store, mode="r", path=root)
            if is_url(location) or is_zarr_node(Path(parent)):
                return open_group(parent, stack)[0], name
            return CfGroup(redact(parent), {name: _variable(array, location)}, {}), name
        return _group(group, redact(location)), None
