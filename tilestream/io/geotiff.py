"""GeoTIFFs, through GDAL."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from tilestream.io.chunked import Chunked, assign, gathered
from tilestream.io.files import File
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Window
from tilestream.model.scene import Array, Band

STRIP_PIXELS = 8 << 20


def _failure(file: File, error: BaseException) -> InputError:
    while error.__cause__:
        error = error.__cause__
    return InputError(f"{file.label} is damaged or incomplete, or not a GeoTIFF ({error})")


class _Raster(Chunked):
    def __init__(self, file: File, source: Any, index: int) -> None:
        self._file, self._index = file, index
        self._stored = np.dtype(source.dtypes[index - 1].replace("complex_int16", "c8"))
        block = source.block_shapes[index - 1]
        height, width = gathered(block)
        height = min(height, max(1, STRIP_PIXELS // (width * block[0])) * block[0])
        name = file.label + f" band {index}" * (source.count > 1)
        super().__init__(name, source.shape, self._stored, (height, width))
        self._masked = any(f.name == "per_dataset" for f in source.mask_flag_enums[index - 1])
        if self._masked:
            self.dtype = np.dtype("f4")

    def decode(self, chunk: Window, out: Array) -> None:
        # Opened anew each time: a handle serves one thread, and closing it empties GDAL's cache,
        # which would otherwise grow to a share of the machine's memory.
        window = tuple((span.start, span.stop) for span in chunk.slices)
        try:
            with (
                rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="TRUE", GTIFF_SRS_SOURCE="GEOKEYS"),
                rasterio.DatasetReader(self._file.for_gdal, driver="GTiff") as source,
            ):
                if out.dtype == self._stored:
                    source.read(self._index, window=window, out=out)
                else:
                    assign(out, source.read(self._index, window=window))
                if self._masked:
                    out[source.read_masks(self._index, window=window) == 0] = np.nan
        except RasterioError as error:
            raise _failure(self._file, error) from error

    def identity(self) -> str:
        return f"{self._file.size} bytes, changed {self._file.changed}"


@dataclass(frozen=True)
class GeoTiff:
    bands: list[Band]
    descriptions: list[str]
    tags: dict[str, str]


def open_geotiff(file: File) -> GeoTiff:
    try:
        with (
            warnings.catch_warnings(action="error", category=NotGeoreferencedWarning),
            rasterio.open(file.for_gdal, driver="GTiff") as source,
        ):
            if source.transform.is_identity or source.transform.is_degenerate:
                raise NotGeoreferencedWarning
            crs = source.crs.to_wkt(version="WKT2_2019") if source.crs else None
            grid = Grid(crs, source.transform[:6], source.shape)
            bands = [_band(file, source, index, grid) for index in source.indexes]
            return GeoTiff(bands, [text or "" for text in source.descriptions], source.tags())
    except NotGeoreferencedWarning:
        raise InputError(f"{file.label} is not georeferenced, or is cut short") from None
    except RasterioError as error:
        raise _failure(file, error) from error


def _band(file: File, source: Any, index: int, grid: Grid) -> Band:
    tags = {key.lower(): value for key, value in (source.tags() | source.tags(index)).items()}
    nodata = source.nodatavals[index - 1]
    return Band(
        _Raster(file, source, index),
        grid,
        scale=source.scales[index - 1],
        offset=source.offsets[index - 1],
        nodata=() if nodata is None else (nodata,),
        units=source.units[index - 1] or tags.get("units") or None,
        flag_scheme=tags.get("flag_scheme"),
    )
