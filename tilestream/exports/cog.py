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

from tilestream.exports.image import Image, Report
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Tiling
from tilestream.model.layer import CHUNK

SOFTWARE = "TIFFTAG_SOFTWARE"


@contextmanager
def _as_os_errors() -> Iterator[None]:
    try:
        yield
    except (RasterioError, CPLE_BaseError) as error:
        raise OSError(f"{error.__cause__ or error}; is the disk full?") from error


def write_cog(path: Path, image: Image, tags: Mapping[str, str], progress: Report) -> None:
    """Overviews average the values if the image `blends`, and pick one otherwise."""
    options = {"compress": "deflate", "predictor": "yes", "bigtiff": "if_safer"}
    options |= {"overview_resampling": "average" if image.blends else "nearest"}
    _write(path, image, tags, progress, driver="COG", num_threads="all_cpus", **options)


def write_jp2(path: Path, image: Image, tags: Mapping[str, str], progress: Report) -> None:
    """Lossless, with the georeferencing and the tags inside the file."""
    options = {"codec": "jp2", "reversible": "yes", "quality": "100", "write_metadata": "yes"}
    _write(path, image, tags, progress, driver="JP2OpenJPEG", **options)


def _write(
    path: Path, image: Image, tags: Mapping[str, str], progress: Report, **options: str
) -> None:
    grid, channels = image.grid, image.channels
    if not isinstance(grid, Grid):
        name = channels[0].name
        raise InputError(f"{name} is a swath, which a GeoTIFF cannot hold; export a .png")
    plain = path.with_name("plain.tif")  # GDAL makes both formats only as a copy
    profile = {"height": grid.shape[0], "width": grid.shape[1], "count": len(channels)}
    form = {"dtype": image.dtype.name, "nodata": image.nodata, "tiled": True, "bigtiff": "yes"}
    # Left to itself, GDAL takes any three or four bands of bytes for colours.
    form |= (
        {"photometric": "rgb", "alpha": "yes"} if image.is_rgba else {"photometric": "minisblack"}
    )
    form |= {"crs": grid.crs, "transform": Affine(*grid.transform)}
    tiles = Tiling.regular(grid.shape, (CHUNK, CHUNK))
    written = []
    with _as_os_errors(), rasterio.Env(GDAL_CACHEMAX=64 << 20, GDAL_PAM_ENABLED=False):
        with rasterio.open(plain, "w", "GTiff", **profile, **form) as out:
            out.scales, out.offsets = [c.scale for c in channels], [c.offset for c in channels]
            out.units, out.descriptions = [c.units for c in channels], [c.name for c in channels]
            out.update_tags(**tags)
            for number, channel in enumerate(channels, 1):
                out.update_tags(number, **channel.tags)
            for done, index in enumerate(tiles):
                values, window = image.read(tiles[index]), Window.from_slices(*tiles[index].slices)
                out.write(values, window=window)
                written.append((window, crc32(values.tobytes())))
                progress(done, len(tiles))
        rasterio.shutil.copy(plain, path, **options)
        plain.unlink()
        with rasterio.open(path) as copy:  # GDAL does not report every write that fails
            if any(crc32(copy.read(window=window).tobytes()) != crc for window, crc in written):
                raise OSError("it does not read back as it was written; is the disk full?")
    progress(len(tiles), len(tiles))


def software(path: Path) -> str:
    try:
        with rasterio.open(path, driver="GTiff") as source:
            return str(source.tags().get(SOFTWARE, ""))
    except RasterioError:
        return ""
