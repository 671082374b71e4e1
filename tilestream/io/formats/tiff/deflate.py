"""A decoder for the commonest TIFF blocks, Deflate with or without differencing, without GDAL.

libdeflate and NumPy both release the GIL, and nothing has to be opened for a read.
"""

from dataclasses import dataclass
from typing import Any

import deflate
import numpy as np

from tilestream.io.formats.chunked_raster import assign
from tilestream.io.formats.tiff import directory
from tilestream.io.formats.tiff.ranges import TiffImage
from tilestream.model.grid import Shape
from tilestream.model.scene import Array

# Values of tags.
DEFLATE = (8, 32946)  # Adobe's code for the compression, and the older one
PLAIN_COLOUR_SPACES = (0, 1, 2, 3)  # greys, RGB and palettes; GDAL converts the others
NO_PREDICTOR = 1
DIFFERENCING = 2  # each value is stored less its left neighbour (TIFF 6.0, section 14)
HIGH_BIT_FIRST = 1  # the usual order of bits within a byte


@dataclass(frozen=True)
class Inflater:
    """The decoder of one image's blocks."""

    block_shape: Shape
    stored_dtype: np.dtype[Any]  # in the file's byte order
    is_differenced: bool

    @classmethod
    def of(cls, image: TiffImage, dtype: np.dtype[Any]) -> "Inflater | None":
        """Return the decoder of an image whose values are of `dtype`, or None if it needs GDAL."""
        try:
            predictor = image.number(directory.PREDICTOR, NO_PREDICTOR)
            is_supported = (
                image.number(directory.COMPRESSION, 1) in DEFLATE
                and predictor in (NO_PREDICTOR, DIFFERENCING)
                and dtype.kind in "iuf"
                and image.number(directory.BITS_PER_SAMPLE, 1) == 8 * dtype.itemsize
                and (image.is_planar or image.band_count() == 1)
                and image.number(directory.PHOTOMETRIC_INTERPRETATION, 1) in PLAIN_COLOUR_SPACES
                and image.number(directory.FILL_ORDER, HIGH_BIT_FIRST) == HIGH_BIT_FIRST
            )
        except directory.TiffError:  # a malformed tag, which GDAL may know how to take
            return None
        if not is_supported:
            return None
        stored_dtype = dtype.newbyteorder("<" if image.byte_order == "<" else ">")
        return cls(image.block_shape, stored_dtype, predictor == DIFFERENCING)

    def decode(self, data: bytes | memoryview, out: Array) -> bool:
        """Fill `out` from the top left of a compressed block, and return whether that succeeded.

        It fails for a block that is unwritten, damaged or of an unexpected size. The caller then
        leaves that block to GDAL.
        """
        rows, cols = out.shape
        height, width = self.block_shape
        stored_dtype = self.stored_dtype
        row_bytes = width * stored_dtype.itemsize
        try:
            inflated = deflate.zlib_decompress(data, height * row_bytes)
        except (deflate.DeflateError, ValueError):
            return False
        if len(inflated) < rows * row_bytes:  # only the last strip may be short
            return False
        values = np.frombuffer(inflated, stored_dtype, rows * width).reshape(rows, width)
        if not self.is_differenced:
            assign(out, values[:, :cols])
            return True

        # Differences are those of unsigned words, which wrap around, whatever the words mean.
        word_dtype = np.dtype(f"u{stored_dtype.itemsize}")
        differences = values.view(word_dtype.newbyteorder(stored_dtype.byteorder))
        native_dtype = stored_dtype.newbyteorder("=")
        if out.dtype == native_dtype:
            _sum_along_rows(differences, out.view(word_dtype))
        else:
            sums = np.empty(out.shape, word_dtype)
            _sum_along_rows(differences, sums)
            assign(out, sums.view(native_dtype))
        return True


def _sum_along_rows(differences: Array, out: Array) -> None:
    """Fill `out` with the first columns of each row's running sum.

    NumPy keeps the GIL for a running sum along each of a few hundred rows, but not for a single
    long one. So the sum runs on through all the rows, and what came before each is taken off.
    """
    sums = np.add.accumulate(differences.ravel(), dtype=out.dtype).reshape(differences.shape)
    sums_of_earlier_rows = sums[:, :1] - differences[:, :1]
    np.subtract(sums[:, : out.shape[1]], sums_of_earlier_rows, out=out)
