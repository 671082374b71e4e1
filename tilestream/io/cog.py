"""Writes one band as a cloud-optimised GeoTIFF, with its values as they are stored."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError
from rasterio.transform import Affine
from rasterio.windows import Window

from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Tiling
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Band

SOFTWARE = "TIFFTAG_SOFTWARE"


@contextmanager
def _as_os_errors() -> Iterator[None]:
    try:
        yield
    except (RasterioError, CPLE_BaseError) as error:
        raise OSError(f"{error.__cause__ or error}; is the disk full?") from error


def write_cog(
    path: Path,
    name: str,
    band: Band,
    tags: Mapping[str, str],
    blends: bool,
    progress: Callable[[int, int], object],
) -> None:
    """Overviews average the values if it `blends`, and pick one otherwise."""
    grid, dtype = band.grid, band.raster.dtype
    if not isinstance(grid, Grid):
        raise InputError(f"{name} is a swath, which a GeoTIFF cannot hold; export a .png")
    plain = path.with_name("plain.tif")  # GDAL makes a COG only as a copy
    nodata = next(iter(band.markers), np.nan if dtype.kind == "f" else None)
    shape = {"height": grid.shape[0], "width": grid.shape[1], "count": 1, "dtype": dtype.name}
    place = {"crs": grid.crs, "transform": Affine(*grid.transform), "nodata": nodata}
    tiles = Tiling.regular(grid.shape, (CHUNK, CHUNK))
    with _as_os_errors(), rasterio.Env(GDAL_CACHEMAX=64 << 20):
        with rasterio.open(plain, "w", "GTiff", **shape, **place, tiled=True, bigtiff="yes") as out:
            out.scales, out.offsets = (band.scale,), (band.offset,)
            out.units, out.descriptions = (band.units or "",), (name,)
            out.update_tags(**tags)
            for done, index in enumerate(tiles):
                values = np.empty(tiles[index].shape, dtype)
                band.raster.read(tiles[index], values)
                out.write(values, 1, window=Window.from_slices(*tiles[index].slices))
                progress(done, len(tiles))
        rasterio.shutil.copy(
            plain,
            path,
            driver="COG",
            compress="deflate",
            predictor="yes",
            bigtiff="if_safer",
            num_threads="all_cpus",
            overview_resampling="average" if blends else "nearest",
        )
    progress(len(tiles), len(tiles))


def software(path: Path) -> str:
    try:
        with rasterio.open(path, driver="GTiff") as source:
            return str(source.tags().get(SOFTWARE, ""))
    except RasterioError:
        return ""
