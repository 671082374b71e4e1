"""Writes an image, a tile at a time, as a cloud-optimised GeoTIFF or as JPEG 2000."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from zlib import crc32

import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError
from rasterio.transform import Affine
from rasterio.windows import Window

from tilestream.exports.image import ExportImage, ProgressCallback
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Tiling
from tilestream.model.layer import CHUNK

SOFTWARE_TAG = "TIFFTAG_SOFTWARE"
_GDAL_CACHE_BYTES = 64 << 20

_Checksums = list[tuple[Window, int]]  # each tile of a file, with the CRC-32 of its values


def write_cog(
    path: Path, image: ExportImage, tags: Mapping[str, str], progress: ProgressCallback
) -> None:
    """Write a cloud-optimised GeoTIFF. Overviews average values, but pick one of classes."""
    _write(
        path,
        image,
        tags,
        progress,
        driver="COG",
        num_threads="all_cpus",
        compress="deflate",
        predictor="yes",
        bigtiff="if_safer",
        overview_resampling="average" if image.is_continuous else "nearest",
    )


def write_jp2(
    path: Path, image: ExportImage, tags: Mapping[str, str], progress: ProgressCallback
) -> None:
    """Write lossless JPEG 2000, with the georeferencing and the tags inside the file."""
    _write(
        path,
        image,
        tags,
        progress,
        driver="JP2OpenJPEG",
        codec="jp2",
        reversible="yes",
        quality="100",
        write_metadata="yes",
    )


def read_software(path: Path) -> str:
    """Return the software that wrote a GeoTIFF, or "" if it names none or cannot be read."""
    try:
        with rasterio.open(path, driver="GTiff") as source:
            return str(source.tags().get(SOFTWARE_TAG, ""))
    except RasterioError:
        return ""


def _write(
    path: Path,
    image: ExportImage,
    tags: Mapping[str, str],
    progress: ProgressCallback,
    **gdal_options: str,
) -> None:
    """Write an image in the format that `gdal_options` choose, and check that it reads back.

    GDAL makes both formats only as a copy, so the image first goes to a plain GeoTIFF beside
    `path`.
    """
    grid = image.grid
    if not isinstance(grid, Grid):
        name = image.channels[0].name
        raise InputError(f"{name} is a swath, which a GeoTIFF cannot hold; export a .png")

    plain_path = path.with_name("plain.tif")
    with _as_os_errors(), rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES, GDAL_PAM_ENABLED=False):
        checksums = _write_plain(plain_path, image, grid, tags, progress)
        rasterio.shutil.copy(plain_path, path, **gdal_options)
        plain_path.unlink()
        _verify(path, checksums)
    progress(len(checksums), len(checksums))


def _write_plain(
    path: Path, image: ExportImage, grid: Grid, tags: Mapping[str, str], progress: ProgressCallback
) -> _Checksums:
    """Write an uncompressed, tiled GeoTIFF. The progress stops one tile short of its total."""
    channels = image.channels
    profile = {
        "height": grid.shape[0],
        "width": grid.shape[1],
        "count": len(channels),
        "dtype": image.dtype.name,
        "nodata": image.nodata,
        "tiled": True,
        "bigtiff": "yes",
        "crs": grid.crs,
        "transform": Affine(*grid.transform),
    }
    if image.is_rgba:
        profile["photometric"] = "rgb"
        profile["alpha"] = "yes"
    else:
        # Left to itself, GDAL takes any three or four bands of bytes for colours.
        profile["photometric"] = "minisblack"

    tiles = Tiling.regular(grid.shape, (CHUNK, CHUNK))
    checksums = []
    with rasterio.open(path, "w", "GTiff", **profile) as file:
        file.scales = [channel.scale for channel in channels]
        file.offsets = [channel.offset for channel in channels]
        file.units = [channel.units for channel in channels]
        file.descriptions = [channel.name for channel in channels]
        file.update_tags(**tags)
        for band_number, channel in enumerate(channels, 1):
            file.update_tags(band_number, **channel.tags)

        for done, index in enumerate(tiles):
            values = image.read(tiles[index])
            window = Window.from_slices(*tiles[index].slices)
            file.write(values, window=window)
            checksums.append((window, crc32(values.tobytes())))
            progress(done, len(tiles))
    return checksums


def _verify(path: Path, checksums: _Checksums) -> None:
    """Read a file back and compare it, because GDAL does not report every write that fails."""
    with rasterio.open(path) as file:
        for window, checksum in checksums:
            if crc32(file.read(window=window).tobytes()) != checksum:
                raise OSError("it does not read back as it was written; is the disk full?")


@contextmanager
def _as_os_errors() -> Iterator[None]:
    """Raise GDAL's errors as OSError, so that they are reported like any other failed write."""
    try:
        yield
    except (RasterioError, CPLE_BaseError) as error:
        raise OSError(f"{error.__cause__ or error}; is the disk full?") from error
