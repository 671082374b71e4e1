"""HDF4 files with ECS metadata, as ASTER's and MODIS's are."""

import os
import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import IO, Any

import numpy as np

from tilestream.io.formats.library_raster import LibraryRaster, library, reading
from tilestream.io.storage.files import File, scratch_errors
from tilestream.model.errors import InputError
from tilestream.model.grid import Shape, Window
from tilestream.model.scene import Array

STRIP = 256  # rows that are unpacked at a time
_TYPES = {3: "u1", 5: "f4", 6: "f8", 20: "i1", 21: "u1", 22: "i2", 23: "u2", 24: "i4", 25: "u4"}
_OBJECT = re.compile(
    r'\bOBJECT\s*=\s*(\w+)\s(?:(?!OBJECT).)*?\bVALUE\s*=\s*(\([^)]*\)|"[^"]*"|\S+)', re.S
)


class Hdf:
    """Open until `stack` closes. `texts` are its metadata attributes; `metadata`, their values."""

    def __init__(self, file: File, stack: ExitStack) -> None:
        self._library = library("pyhdf.SD", "hdf4", file)
        self.file, self._stack = file.fetched(stack), stack.enter_context(ExitStack())
        self._reading = partial(reading, file, "an HDF4 file", self._library.HDF4Error)
        self._selected: dict[str, Any] = {}
        self._planes: dict[str, LibraryRaster] = {}
        self._reserved = 0  # bytes of the scratch file
        # The library knows files by name and keeps one that it failed to open, so it would miss a
        # new file in that place. Each opening gets a name of its own.
        with scratch_errors(file.label):
            link = Path(self._stack.enter_context(TemporaryDirectory("-tilestream")), "file.hdf")
            link.symlink_to(self.file.path)
        with self._reading():
            self._source = self._library.SD(str(link))
            self._stack.callback(self._close)
            attributes, datasets = self._source.attributes(), self._source.datasets()
        self.images: dict[str, tuple[Shape, int]] = {  # with the type's code
            name: (shape, kind) for name, (_, shape, kind, _) in datasets.items() if len(shape) == 2
        }
        self.texts = {k.lower(): str(v) for k, v in attributes.items() if "metadata" in k.lower()}
        found = _OBJECT.findall("\n".join(self.texts.values()))
        self.metadata: dict[str, str] = {key.upper(): value.strip('"') for key, value in found}

    def _close(self) -> None:
        with self._reading():
            while self._selected:
                self._selected.popitem()[1].endaccess()
            self._source.end()

    def _dataset(self, name: str) -> Any:
        """Kept open, or the library would inflate it from its start for every read."""
        if name not in self._selected:
            self._selected[name] = self._source.select(name)
        return self._selected[name]

    def attributes(self, name: str) -> dict[str, Any]:
        with self._reading():
            return dict(self._dataset(name).attributes())

    def plane(self, name: str) -> LibraryRaster:
        if name not in self.images or self.images[name][1] not in _TYPES:
            raise InputError(f"{self.file.label} has no image {name}")
        if name not in self._planes:
            shape, dtype = self.images[name][0], np.dtype(_TYPES[self.images[name][1]])
            fetch: Callable[[Window], Array] = partial(self._get, name)
            if self._is_compressed(name):
                fetch = self._unpacking(name, shape, dtype)
            else:  # reading the last pixel finds a file that was cut short
                fetch(Window(shape[0] - 1, shape[1] - 1, 1, 1))
            label = f"{self.file.label}/{name}"
            self._planes[name] = LibraryRaster(label, dtype, shape, (self.file,), fetch)
        return self._planes[name]

    def _get(self, name: str, window: Window) -> Array:
        start, count = [*map(int, window[:2])], [*map(int, window.shape)]
        with self._reading():
            return np.asarray(self._dataset(name).get(start, count))

    def _is_compressed(self, name: str) -> bool:
        with self._reading():
            dataset = self._dataset(name)
            try:
                return bool(dataset.getcompress()[0])
            except self._library.HDF4Error:  # its way of saying no
                return False

    @cached_property
    def _scratch(self) -> IO[bytes]:
        return self._stack.enter_context(TemporaryFile(buffering=0))

    def _unpacking(
        self, name: str, shape: Shape, dtype: np.dtype[Any]
    ) -> Callable[[Window], Array]:
        """A compressed image is one stream, so it is unpacked once, as far down as it is read.

        It goes to a file, which keeps the memory of many open scenes small.
        """
        (height, width), start, unpacked = shape, self._reserved, 0
        line = width * dtype.itemsize
        self._reserved += height * line

        def fetch(window: Window) -> Array:
            nonlocal unpacked
            if not window.size:
                return np.empty(window.shape, dtype)
            with self._reading(), scratch_errors(self.file.label):
                while unpacked < window.row + window.height:
                    strip = Window(unpacked, 0, min(STRIP, height - unpacked), width)
                    values = self._get(name, strip)
                    at = start + unpacked * line
                    if os.pwrite(self._scratch.fileno(), values.data, at) < values.nbytes:
                        raise OSError("the disk is full")
                    unpacked += strip.height
                at = start + window.row * line
                rows = np.memmap(self._scratch, dtype, "r", at, (window.height, width))
            return np.array(rows[:, window.slices[1]])

        return fetch
