"""GeoTIFFs, through GDAL."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from tilestream.io.chunked import Chunked, assign, gathered
from tilestream.io.confinement import OutsideError, check, is_confined
from tilestream.io.files import File, scratch_errors
from tilestream.io.rasters import GIS_NODATA
from tilestream.io.remote import Remote
from tilestream.io.tiff_ranges import TiffRanges
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Window
from tilestream.model.scene import Array, Band

STRIP_PIXELS = 8 << 20


def _failure(file: File, error: BaseException) -> InputError:
    while error.__cause__:
        error = error.__cause__
    return InputError(f"{file.label} is damaged or incomplete, or not a GeoTIFF ({error})")


class _Access:
    """Gives GDAL a local name for a file."""

    def __init__(self, file: File) -> None:
        self.file, self._confined = file, is_confined()
        self._ranges = TiffRanges(file) if isinstance(file.place, Remote) else None
        self.guarded = self._confined or self._ranges is not None

    @contextmanager
    def name(self, window: Window | None = None, band: int = 0) -> Iterator[str]:
        file = self.file
        if self._ranges:
            with self._ranges.local(window, band) as name:
                yield name
        elif file.start:
            yield f"/vsisubfile/{file.start}_{file.size},{file.path}"
        elif self._confined and not file.is_copy:
            with scratch_errors(file.label):
                folder = TemporaryDirectory("-tilestream")
            with folder:
                yield _apart(file.path, Path(folder.name))
        else:
            yield str(file.path)


def _apart(path: Path, folder: Path) -> str:
    """Links a file and its plain sidecars into `folder`. GDAL's others can name any file or URL."""
    if Path(f"{path}.msk").exists():
        raise OutsideError(f"{path}.msk may name other files; store the mask in the GeoTIFF")
    worlds = (path.with_suffix(end) for end in (".tfw", ".TFW", ".tifw", ".wld"))
    for source in {path, Path(f"{path}.aux.xml"), *worlds}:
        if source.exists():
            check(source)
            (folder / source.name).symlink_to(source.resolve())
    return str(folder / path.name)


class _Raster(Chunked):
    def __init__(self, access: _Access, source: Any, index: int) -> None:
        file = access.file
        self._access, self._file, self._index = access, file, index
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
                self._access.name(chunk, self._index - 1) as name,
                rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="TRUE", GTIFF_SRS_SOURCE="GEOKEYS"),
                rasterio.DatasetReader(name, driver="GTiff") as source,
            ):
                if out.dtype == self._stored:
                    source.read(self._index, window=window, out=out)
                else:
                    assign(out, source.read(self._index, window=window))
                if self._masked:
                    out[source.read_masks(self._index, window=window) == 0] = np.nan
        except RasterioError as error:
            raise _failure(self._file, error) from error

    def identity(self) -> str | None:
        return self._file.identity()


@dataclass(frozen=True)
class GeoTiff:
    bands: list[Band]
    descriptions: list[str]
    tags: dict[str, str]


def open_geotiff(file: File) -> GeoTiff:
    access = _Access(file)
    try:
        with (
            access.name() as name,
            warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
            rasterio.open(name, driver="GTiff") as source,
        ):
            if access.guarded and source.get_tag_item("OVERVIEW_FILE", "OVERVIEWS"):
                raise OutsideError(f"{file.label} names another file as its overviews; remove that")
            if source.transform.is_identity or source.transform.is_degenerate:
                raise NotGeoreferencedWarning
            crs = source.crs.to_wkt(version="WKT2_2019") if source.crs else None
            grid = Grid(crs, source.transform[:6], source.shape)
            bands = [_band(access, source, index, grid) for index in source.indexes]
            return GeoTiff(bands, [text or "" for text in source.descriptions], source.tags())
    except NotGeoreferencedWarning:
        raise InputError(f"{file.label} is not georeferenced, or is cut short") from None
    except UnicodeError:
        raise InputError(
            f"{file.label} has a path or tags that are not UTF-8; rename it, or save it again"
        ) from None
    except RasterioError as error:
        raise _failure(file, error) from error


def _band(access: _Access, source: Any, index: int, grid: Grid) -> Band:
    tags = {key.lower(): value for key, value in (source.tags() | source.tags(index)).items()}
    nodata = source.nodatavals[index - 1]
    most = GIS_NODATA if source.dtypes[index - 1].startswith("float") else np.inf
    return Band(
        _Raster(access, source, index),
        grid,
        scale=source.scales[index - 1],
        offset=source.offsets[index - 1],
        nodata=() if nodata is None else (nodata,),
        units=source.units[index - 1] or tags.get("units") or None,
        stored_range=(-most, most),
        flag_scheme=tags.get("flag_scheme"),
    )
