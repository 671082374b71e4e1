"""The pixels of a Collection 2 Level-1 scene that the sensor did not see, from its QA_RADSAT.

Collection 1 had these flags in its one QA band, where they count as fill. So they do here.
"""

from dataclasses import replace

import numpy as np

from tilestream.io.formats.tiff.geotiff import open_geotiff
from tilestream.io.storage.files import File
from tilestream.model.errors import InputError
from tilestream.model.grid import Window
from tilestream.model.scene import Array, Band, Raster, prefetch

# Bits of QA_RADSAT. Each is unused on the satellites that have the other.
DROPPED_PIXEL = 1 << 9  # Landsat 4 to 7
TERRAIN_OCCLUSION = 1 << 11  # Landsat 8 and 9
_FILL = 1  # the word of QA_PIXEL that has only the bit for fill


class _QaWithUnseen:
    """The words of QA_PIXEL, with fill wherever QA_RADSAT says that nothing was seen."""

    def __init__(self, qa: Raster, radsat: Band) -> None:
        self.name = qa.name
        self.dtype = qa.dtype
        self._qa = qa
        self._radsat = radsat

    def read(self, window: Window, out: Array) -> None:
        self._qa.read(window, out)
        words = np.empty(window.shape, self._radsat.raster.dtype)
        self._radsat.raster.read(window, words)
        if not words.any():  # as in most windows
            return
        is_unseen = (words & (DROPPED_PIXEL | TERRAIN_OCCLUSION)) != 0
        is_unseen &= ~np.isin(words, self._radsat.stored_nodata)
        out[is_unseen] = _FILL

    def identity(self) -> str | None:
        """Return QA_PIXEL's own. Mosaics have recorded that, and refuse a scene whose differs."""
        return self._qa.identity()


class _RemoteQaWithUnseen(_QaWithUnseen):
    """The same for files at a URL. Only a remote raster has the method `prefetch`."""

    def prefetch(self, window: Window) -> None:
        prefetch(self._qa, window)
        prefetch(self._radsat.raster, window)


def with_unseen_as_fill(qa: Band, radsat_file: File) -> Band:
    """Return QA_PIXEL with fill at the pixels that were dropped, or hidden by terrain."""
    radsat = open_geotiff(radsat_file).bands[0]
    dtype = radsat.raster.dtype
    if dtype.kind not in "iu" or dtype.itemsize < 2:
        raise InputError(f"{radsat_file.label} does not hold the original 16-bit flags")
    if not qa.grid.coincides(radsat.grid):
        raise InputError(f"{radsat_file.label} is not on the grid of {qa.raster.name}")
    kind = _RemoteQaWithUnseen if hasattr(qa.raster, "prefetch") else _QaWithUnseen
    return replace(qa, raster=kind(qa.raster, radsat))
