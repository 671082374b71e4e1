"""The opening of Zarr stores, in a folder, in a zip file or at a URL, and their arrays as rasters.

zarr-python reads the metadata. `chunks` says how the chunks are decoded.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import ZipFile

import numpy as np
import zarr
from zarr.errors import ZarrUserWarning
from zarr.storage import LocalStore, ZipStore

from tilestream.io.formats.cf import CfGroup, CfVariable
from tilestream.io.formats.chunked_raster import ChunkedRaster, Decode, assign
from tilestream.io.formats.prefetch import Answers, PrefetchingRaster
from tilestream.io.formats.quiet import ignoring
from tilestream.io.formats.zarr.chunks import ZarrSlice, scratch_bytes
from tilestream.io.formats.zarr.remote import RemoteStore
from tilestream.io.storage import background
from tilestream.io.storage.allowed_roots import check, check_tree
from tilestream.io.storage.locations import ROOT_DOCUMENTS, UNFINISHED, is_url, redact
from tilestream.io.storage.remote import AbsentError, Remote
from tilestream.model.errors import InputError, TilestreamError
from tilestream.model.grid import Window
from tilestream.model.scene import Array, Raster

ZARR_THREADS = 32  # that wait while zarr-python fetches shards and other layouts
_NODE_DOCUMENTS = (*ROOT_DOCUMENTS, ".zarray")  # any of these makes a folder a group or an array


class OpenedGroup(NamedTuple):
    """A group, and which of its arrays the user's path or URL named."""

    group: CfGroup
    array_name: str | None = None  # `lst` for `out.zarr/lst`; None if it named the group itself


def open_group(location: str, stack: ExitStack) -> OpenedGroup:
    """Open a Zarr group or array, which stays readable until `stack` closes.

    For an array, the group around it is opened, since that has its coordinates.
    """
    is_remote = is_url(location)
    location = location.rstrip("/") if is_remote else str(Path(location).absolute())
    with _opening_errors(location):
        store, root = _open_store(location, stack)
        # Consolidated metadata goes stale when a store is edited, and only a server needs it.
        use_consolidated = None if is_remote else False  # None means if there is any
        try:
            group = zarr.open_group(store, mode="r", path=root, use_consolidated=use_consolidated)
        except (ValueError, FileNotFoundError):  # there is no group here, but may be an array
            return _open_array(location, store, root, stack)
        return OpenedGroup(_cf_group(group, redact(location)))


def is_zarr_node(path: Path) -> bool:
    """Return whether a local folder has the metadata of a Zarr group or array."""
    return any((path / name).exists() for name in _NODE_DOCUMENTS)


@contextmanager
def _opening_errors(location: str) -> Iterator[None]:
    """Hide zarr-python's warnings in the block, and report its failures as `InputError`."""
    try:
        with ignoring(ZarrUserWarning):
            yield
    except (TilestreamError, MemoryError):
        raise
    except Exception as error:  # each store has errors of its own
        reason = str(error).replace(location, redact(location))
        raise InputError(f"{redact(location)} cannot be opened as Zarr: {reason}") from error


def _open_store(location: str, stack: ExitStack) -> tuple[Any, str]:
    """Return zarr-python's store for a URL, a folder or a zip file, and its root's path in it."""
    if is_url(location):
        return RemoteStore(Remote.at(location)), ""

    check_tree(location)
    path = Path(location)
    if path.is_dir():
        if (path / UNFINISHED).exists() and not is_zarr_node(path):
            raise InputError(f"{location} is unfinished; run the command that began it again")
        return LocalStore(location, read_only=True), ""

    # A zip file may have the store at its top, or within a folder.
    node_folders = []
    with ZipFile(location) as archive:
        for member in archive.namelist():
            folder, _, name = member.rpartition("/")
            if name in _NODE_DOCUMENTS:
                node_folders.append(folder)
    if not node_folders:
        raise InputError(f"{location} holds no Zarr store; if it is a scene, unpack it first")
    return stack.enter_context(ZipStore(location, mode="r")), min(node_folders, key=len)


def _open_array(location: str, store: Any, root: str, stack: ExitStack) -> OpenedGroup:
    """Open a store that is no group as an array, and return the group around it and its name.

    A local array that lies in no group is given a group of its own.
    """
    if isinstance(store, RemoteStore):
        _require_zarr_node(store.root)
        parent = store.root.parent.url
        name = store.root.name
    else:
        parent, _, name = location.rpartition("/")
    array = zarr.open_array(store, mode="r", path=root)
    if is_url(location) or is_zarr_node(Path(parent)):
        group = open_group(parent, stack).group
    else:
        group = CfGroup(redact(parent), {name: _cf_variable(array, location)}, attrs={})
    return OpenedGroup(group, array_name=name)


def _require_zarr_node(remote: Remote) -> None:
    """Raise `InputError` unless there is a Zarr group or array at a URL."""
    if any((remote / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
        return
    if (remote / UNFINISHED).exists():
        raise InputError(f"{remote} is unfinished; run the command that began it again")
    raise InputError(f"{remote} does not exist, or is not a Zarr store")


def _cf_group(group: Any, location: str) -> CfGroup:
    """Wrap a group of zarr-python's, with its arrays in the order of their names."""

    def open_child(name: str) -> CfGroup | None:
        """Return the subgroup with this name, if there is one."""
        with _opening_errors(location):
            node = group.get(name)
            if not isinstance(node, zarr.Group):
                return None
            return _cf_group(node, f"{location}/{name}")

    arrays = dict(group.arrays())
    variables = {name: _cf_variable(arrays[name], f"{location}/{name}") for name in sorted(arrays)}
    return CfGroup(location, variables, dict(group.attrs), open_child)


def _cf_variable(array: Any, location: str) -> CfVariable:
    """Wrap an array of zarr-python's."""
    attrs = dict(array.attrs)
    fill_value = array.fill_value if array.dtype.kind in "iuf" else None
    if array.metadata.zarr_format == 2 and fill_value is not None:
        attrs.setdefault("_FillValue", fill_value)  # as xarray reads version 2

    def read_values() -> Array:
        """Read the whole array."""
        try:
            return np.asarray(array[...])
        except TilestreamError:
            raise
        except Exception as error:  # each codec and store has errors of its own
            raise InputError(f"{redact(location)} is corrupt or unreadable: {error}") from error

    return CfVariable(
        dims=_dimension_names(array, attrs),
        shape=array.shape,
        attrs=attrs,
        values=read_values,
        raster=partial(_open_raster, array, location),
        unwritten=None if fill_value is None else float(fill_value),
    )


def _dimension_names(array: Any, attrs: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the names of an array's dimensions. If it states none, the last two are y and x."""
    if array.ndim == 0:
        return ()
    stated = getattr(array.metadata, "dimension_names", None) or attrs.get("_ARRAY_DIMENSIONS")
    if stated and len(stated) == array.ndim:
        return tuple(str(name) for name in stated)
    if array.ndim == 1:
        return ("x",)
    leading = [f"dim_{axis}" for axis in range(array.ndim - 2)]
    return (*leading, "y", "x")


def _open_raster(
    array: Any, location: str, axes: tuple[int, int], positions: tuple[int, ...]
) -> Raster:
    """Return as a raster the 2-D slice of an array that `axes` and `positions` select."""
    zarr_slice = ZarrSlice(array, location, axes, positions)
    if isinstance(array.store, RemoteStore):
        return _RemoteZarrRaster(zarr_slice)
    return _LocalZarrRaster(zarr_slice, location)


class _LocalZarrRaster(ChunkedRaster):
    """A 2-D slice of a Zarr array in a folder or a zip file."""

    def __init__(self, zarr_slice: ZarrSlice, location: str) -> None:
        self._slice = zarr_slice
        self._location = location
        super().__init__(
            zarr_slice.name, zarr_slice.shape, zarr_slice.array.dtype, zarr_slice.read_shape
        )

    def decode(self, chunk: Window, out: Array) -> None:
        """Fill `out` with one chunk. An uncompressed one is read straight into it if it can be."""
        zarr_slice = self._slice
        with zarr_slice.decoding_errors(chunk):
            if not zarr_slice.is_direct:
                assign(out, zarr_slice.values(chunk))
                return
            out_bytes = out.reshape(-1).view("u1") if zarr_slice.is_stored_as(out) else None
            zarr_slice.decode(self._read_chunk_file(zarr_slice.key(chunk), out_bytes), out)

    def _read_chunk_file(self, key: str, buffer: Array | None) -> Array | None:
        """Return the bytes of a chunk's file, or None if there is no such file.

        They are read into `buffer` if that is just their size, and otherwise into scratch memory.
        """
        path = Path(self._location, key)
        try:
            check(path)
            with path.open("rb", buffering=0) as file:
                size = os.fstat(file.fileno()).st_size
                if buffer is None or buffer.size != size:
                    buffer = scratch_bytes("encoded", size)
                bytes_read = file.readinto(buffer.data)
                return buffer[:bytes_read]
        except FileNotFoundError:
            return None

    def identity(self) -> str | None:
        """Return a hash of the sizes and times of the array's files, or of its zip file."""
        store = self._slice.array.store
        if isinstance(store, LocalStore):
            return _digest(_folder_state(self._location))
        return _digest(_size_and_time(store.path.stat()))


class _RemoteZarrRaster(PrefetchingRaster):
    """A 2-D slice of a Zarr array at a URL.

    Each chunk takes one request. Its answer is the chunk's bytes on the direct path (see
    `chunks`), and otherwise its values as zarr-python has decoded them.
    """

    def __init__(self, zarr_slice: ZarrSlice) -> None:
        self._slice = zarr_slice
        self._remote: Remote = zarr_slice.array.store.root / zarr_slice.array.path
        super().__init__(
            zarr_slice.name, zarr_slice.shape, zarr_slice.array.dtype, zarr_slice.read_shape
        )

    def fetched_size(self, chunk: Window) -> int:
        """Return a chunk's decoded size, since its stored size is not known beforehand."""
        height, width = self._slice.read_shape
        return int(height * width * self._slice.array.dtype.itemsize)

    def request(self, chunks: Sequence[Window], urgent: bool) -> dict[Window, Answers]:
        return {chunk: [self._request_chunk(chunk)] for chunk in chunks}

    def _request_chunk(self, chunk: Window) -> Future[Any]:
        """Start to fetch one chunk."""
        if self._slice.is_direct:
            chunk_file = self._remote / self._slice.key(chunk)
            return background.start(chunk_file.fetch)
        return background.threads("zarr", ZARR_THREADS).submit(self._slice.values, chunk)

    @contextmanager
    def decoder_of(self, answers: Mapping[Window, Answers]) -> Iterator[Decode]:
        """Yield the function that waits for a chunk's answer and decodes it."""

        def decode(chunk: Window, out: Array) -> None:
            """Fill `out` with one chunk, or with the fill value if the server has no such file."""
            (answer,) = answers[chunk]
            with self._slice.decoding_errors(chunk):
                if not self._slice.is_direct:
                    assign(out, answer.result())
                elif isinstance(answer.exception(), AbsentError):
                    self._slice.decode(data=None, out=out)
                else:
                    self._slice.decode(np.frombuffer(answer.result(), "u1"), out)

        yield decode

    def identity(self) -> str | None:
        """Return a hash of the ETags of the array's objects, or None if any is unknown."""
        etags = self._remote.etags()
        if not etags or not all(etag for _, etag in etags):
            return None
        return _digest(etags)


def _digest(state: object) -> str:
    """Return a hash of an object's `repr`. Products store it, so that `repr` must not change."""
    return sha256(repr(state).encode()).hexdigest()[:32]


def _size_and_time(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns


def _folder_state(folder: str) -> list[tuple[str, object]]:
    """Return the sorted names in a folder, each with its size and time or with its own state."""
    state: list[tuple[str, object]] = []
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                state.append((entry.name, _folder_state(entry.path)))
            else:
                state.append((entry.name, _size_and_time(entry.stat())))
    return sorted(state)
