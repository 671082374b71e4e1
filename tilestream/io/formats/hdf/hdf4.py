"""HDF4 files with the metadata of NASA's EOSDIS Core System (ECS), as ASTER and MODIS have."""

import os
import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import IO, Any

import numpy as np

from tilestream.io.formats.library_raster import LibraryRaster, import_library, library_call
from tilestream.io.storage.files import File, scratch_errors
from tilestream.model.errors import InputError
from tilestream.model.grid import Shape, Window
from tilestream.model.scene import Array

STRIP_ROWS = 256  # that are unpacked at a time

# NumPy's types, by HDF4's codes for them.
_DTYPES = {3: "u1", 5: "f4", 6: "f8", 20: "i1", 21: "u1", 22: "i2", 23: "u2", 24: "i4", 25: "u4"}

# One item of ECS metadata, such as: OBJECT = SHORTNAME  NUM_VAL = 1  VALUE = "MOD09GA"
_METADATA_ITEM = re.compile(
    r"""
    \bOBJECT \s*=\s* (\w+) \s                       # the name
    (?: (?!OBJECT) . )*?                            # anything within the same object
    \bVALUE \s*=\s* ( \([^)]*\) | "[^"]*" | \S+ )   # a list, a quoted text or a word
    """,
    re.DOTALL | re.VERBOSE,
)


class Hdf:
    """An HDF4 file, which stays open until `stack` closes. A remote one is downloaded first.

    Attributes
    ----------
    images
        The shape and HDF4's type code of each two-dimensional dataset, by name.
    texts
        The global attributes that hold metadata, by their names in lower case.
    metadata
        The value of each item within those texts, by its name in upper case.
    """

    def __init__(self, file: File, stack: ExitStack) -> None:
        self._pyhdf = import_library("pyhdf.SD", "hdf4", file)
        self.file = file.as_local(stack)
        self._stack = stack.enter_context(ExitStack())
        self._reading = partial(library_call, file, "an HDF4 file", self._pyhdf.HDF4Error)
        self._open_datasets: dict[str, Any] = {}
        self._rasters: dict[str, LibraryRaster] = {}
        self._reserved_bytes = 0  # of the scratch file

        # The library knows files by name and keeps one that it failed to open, so it would miss a
        # new file in that place. Each opening gets a name of its own.
        with scratch_errors(file.label):
            folder = self._stack.enter_context(TemporaryDirectory("-tilestream"))
            link = Path(folder, "file.hdf")
            link.symlink_to(self.file.path)
        with self._reading():
            self._source = self._pyhdf.SD(str(link))
            self._stack.callback(self._close)
            attributes = self._source.attributes()
            datasets = self._source.datasets()

        self.images: dict[str, tuple[Shape, int]] = {}
        for name, (_, shape, type_code, _) in datasets.items():
            if len(shape) == 2:
                self.images[name] = shape, type_code
        self.texts = {
            name.lower(): str(text)
            for name, text in attributes.items()
            if "metadata" in name.lower()
        }
        items = _METADATA_ITEM.findall("\n".join(self.texts.values()))
        self.metadata: dict[str, str] = {name.upper(): value.strip('"') for name, value in items}

    def _close(self) -> None:
        """Close the datasets that are open, and then the file."""
        with self._reading():
            while self._open_datasets:
                _, dataset = self._open_datasets.popitem()
                dataset.endaccess()
            self._source.end()

    def _dataset(self, name: str) -> Any:
        """Return a dataset, and keep it open, or each read would inflate it from its start."""
        if name not in self._open_datasets:
            self._open_datasets[name] = self._source.select(name)
        return self._open_datasets[name]

    def attributes(self, name: str) -> dict[str, Any]:
        """Return the attributes of a dataset."""
        with self._reading():
            return dict(self._dataset(name).attributes())

    def raster(self, name: str) -> LibraryRaster:
        """Return a two-dimensional dataset of numbers as a raster of its counts."""
        if name not in self._rasters:
            self._rasters[name] = self._open_raster(name)
        return self._rasters[name]

    def _open_raster(self, name: str) -> LibraryRaster:
        """Make the raster that `raster` returns."""
        if name not in self.images or self.images[name][1] not in _DTYPES:
            raise InputError(f"{self.file.label} has no image {name}")
        shape, type_code = self.images[name]
        dtype = np.dtype(_DTYPES[type_code])
        if self._is_compressed(name):
            fetch = self._unpacking_reader(name, shape, dtype)
        else:
            fetch = partial(self._read_window, name)
            height, width = shape
            fetch(Window(height - 1, width - 1, 1, 1))  # this fails if the file was cut short
        return LibraryRaster(f"{self.file.label}/{name}", dtype, shape, (self.file,), fetch)

    def _read_window(self, name: str, window: Window) -> Array:
        """Read a window of a dataset through the library, which takes only Python's integers."""
        start = [int(window.row), int(window.col)]
        count = [int(window.height), int(window.width)]
        with self._reading():
            return np.asarray(self._dataset(name).get(start, count))

    def _is_compressed(self, name: str) -> bool:
        """Return whether a dataset is stored compressed."""
        with self._reading():
            dataset = self._dataset(name)
            try:
                return bool(dataset.getcompress()[0])
            except self._pyhdf.HDF4Error:  # the library raises this for an uncompressed one
                return False

    @cached_property
    def _scratch(self) -> IO[bytes]:
        """The temporary file into which all compressed datasets are unpacked."""
        return self._stack.enter_context(TemporaryFile(buffering=0))

    def _unpacking_reader(
        self, name: str, shape: Shape, dtype: np.dtype[Any]
    ) -> Callable[[Window], Array]:
        """Return the function that reads windows of a compressed dataset.

        Such a dataset is a single stream, so it is unpacked once, as far down as it is read. It
        goes to the scratch file, which keeps the memory of many open scenes small.
        """
        height, width = shape
        row_bytes = width * dtype.itemsize
        image_start = self._reserved_bytes
        self._reserved_bytes += height * row_bytes
        unpacked_rows = 0

        def fetch(window: Window) -> Array:
            """Unpack on to the window's last row, and read the window from the scratch file."""
            nonlocal unpacked_rows
            if not window.size:
                return np.empty(window.shape, dtype)
            with self._reading(), scratch_errors(self.file.label):
                while unpacked_rows < window.row + window.height:
                    strip = Window(unpacked_rows, 0, min(STRIP_ROWS, height - unpacked_rows), width)
                    values = self._read_window(name, strip)
                    strip_start = image_start + unpacked_rows * row_bytes
                    written = os.pwrite(self._scratch.fileno(), values.data, strip_start)
                    if written < values.nbytes:
                        raise OSError("the disk is full")
                    unpacked_rows += strip.height
                window_start = image_start + window.row * row_bytes
                rows = np.memmap(self._scratch, dtype, "r", window_start, (window.height, width))
            _, cols = window.slices
            return np.array(rows[:, cols])

        return fetch
