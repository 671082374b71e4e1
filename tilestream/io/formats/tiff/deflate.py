"""Decodes the commonest blocks of a TIFF without GDAL: Deflate, with or without differencing.

libdeflate and NumPy both release the GIL, and nothing has to be opened for a read.
"""

from dataclasses import dataclass
from typing import Any

import deflate
import numpy as np

from tilestream.io.formats.chunked_raster import assign
from tilestream.io.formats.tiff.ranges import SAMPLES, Image
from tilestream.model.grid import Shape
from tilestream.model.scene import Array

BITS, COMPRESSION, PHOTOMETRIC, FILL_ORDER, PREDICTOR = 258, 259, 262, 266, 317  # tags
DEFLATE = (8, 32946)  # Adobe's code, and the older one
PLAIN_VALUES = (0, 1, 2, 3)  # greys, RGB and palettes; GDAL converts other colour spaces
NO_PREDICTOR, DIFFERENCING = 1, 2  # TIFF 6.0, section 14


@dataclass(frozen=True)
class Inflater:
    """The decoder of one image's blocks."""

    block: Shape
    stored: np.dtype[Any]  # in the file's byte order
    differenced: bool

    @classmethod
    def of(cls, image: Image, dtype: np.dtype[Any]) -> "Inflater | None":
        """The decoder of an image whose values are of `dtype`; None if it takes GDAL."""
        try:
            predictor = image.number(PREDICTOR, NO_PREDICTOR)
            suits = (
                image.number(COMPRESSION, 1) in DEFLATE
                and predictor in (NO_PREDICTOR, DIFFERENCING)
                and dtype.kind in "iuf"
                and image.number(BITS, 1) == 8 * dtype.itemsize
                and (image.is_planar or image.number(SAMPLES, 1) == 1)
                and image.number(PHOTOMETRIC, 1) in PLAIN_VALUES
                and image.number(FILL_ORDER, 1) == 1
            )
        except (IndexError, ValueError):  # a malformed tag, which GDAL may know how to take
            return None
        if not suits:
            return None
        stored = dtype.newbyteorder("<" if image.order == "<" else ">")
        return cls(image.block, stored, predictor == DIFFERENCING)

    def decode(self, data: bytes | memoryview, out: Array) -> bool:
        """Fills `out` from the corner of a block, and says whether that succeeded.

        It fails for a block that is unwritten, damaged or of an odd size. GDAL then has its say.
        """
        rows, cols = out.shape
        height, width = self.block
        row_bytes = width * self.stored.itemsize
        try:
            plain = deflate.zlib_decompress(data, height * row_bytes)
        except (deflate.DeflateError, ValueError):
            return False
        if len(plain) < rows * row_bytes:  # only the last strip may be short
            return False
        values = np.frombuffer(plain, self.stored, rows * width).reshape(rows, width)
        if not self.differenced:
            assign(out, values[:, :cols])
            return True
        # Differences are those of unsigned words, which wrap around, whatever the words mean.
        word = np.dtype(f"u{self.stored.itemsize}")
        differences = values.view(word.newbyteorder(self.stored.byteorder))
        native = self.stored.newbyteorder("=")
        if out.dtype == native:
            _sum_along_rows(differences, out.view(word))
        else:
            sums = np.empty(out.shape, word)
            _sum_along_rows(differences, sums)
            assign(out, sums.view(native))
        return True


def _sum_along_rows(differences: Array, out: Array) -> None:
    """Fills `out` with the first columns of each row's running sum.

    NumPy keeps the GIL for a running sum along each of a few hundred rows, but not for a single
    long one. So the sum runs on through all the rows, and what came before each is taken off.
    """
    sums = np.add.accumulate(differences.ravel(), dtype=out.dtype).reshape(differences.shape)
    before = sums[:, :1] - differences[:, :1]
    np.subtract(sums[:, : out.shape[1]], before, out=out)
