"""Rasters that one of GDAL's drivers reads whole: GRIB messages, SRTM tiles and some VRTs."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from hashlib import sha256
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from tilestream.io.formats.chunked_raster import GIS_NODATA, ChunkedRaster, assign
from tilestream.io.formats.quiet import ignoring
from tilestream.io.storage.files import File, scratch_errors, temporary_folder
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Window
from tilestream.model.scene import Array, Band

_CHUNK_SIDE = 1024  # pixels
_LISTED_ELEMENTS = 12  # in a message
_KINDS = {
    "GRIB": "a GRIB file",
    "SRTMHGT": "an SRTM tile with a name such as N40W074.hgt",
    "VRT": "a VRT that GDAL reads",
}


class WhichBandError(InputError):
    """The error for a file of which no band was chosen, or one that it lacks."""


def band_index(label: str, number: str | None, count: int, contents: str = "bands") -> int:
    """Return the index from 0 of the band that `,band=N` names, which a lone band does not need."""
    if number is None and count == 1:
        return 0
    if not (number and number.isdecimal() and len(number) < 10 and 1 <= int(number) <= count):
        raise WhichBandError(f"{label} has {count} {contents}")
    return int(number) - 1


def open_with_driver(
    file: File, driver: str, number: str | None, stack: ExitStack, sources: Sequence[File] = ()
) -> Band:
    """Open a band of a file with one driver. `sources` are the other files that it reads."""
    path = file.as_local(stack).path
    if driver != "VRT":  # GDAL sees it alone, since a sidecar file can name any file or URL
        with scratch_errors(file.label):
            link = temporary_folder(stack) / file.name
            link.symlink_to(path.resolve())
        path = link

    with _dataset(str(path), driver, file) as dataset:
        if dataset.transform.is_identity or dataset.transform.is_degenerate:
            raise InputError(f"{file.label} is not georeferenced")
        is_grib = driver == "GRIB"
        contents = _messages(dataset) if is_grib else "bands"
        index = band_index(file.label, number, dataset.count, contents)
        crs = dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else None
        nodata = dataset.nodatavals[index]
        return Band(
            _GdalRaster(str(path), driver, [file, *sources], dataset, index + 1),
            Grid(crs, dataset.transform[:6], dataset.shape),
            scale=dataset.scales[index],
            offset=dataset.offsets[index],
            nodata=() if nodata is None else (nodata,),
            units=_grib_units(dataset.tags(index + 1)) if is_grib else dataset.units[index] or None,
            stored_range=(-GIS_NODATA, GIS_NODATA),
        )


def _grib_units(tags: dict[str, str]) -> str | None:
    """Return a message's units. GDAL writes `[-]` for a parameter that it does not know."""
    units = tags.get("GRIB_UNIT", "").strip("[]")
    return None if units in ("", "-") else units


def _messages(dataset: Any) -> str:
    """Describe a GRIB file's messages briefly, by the first number of each element."""
    first_numbers: dict[str, int] = {}
    for number in dataset.indexes:
        element = dataset.tags(number).get("GRIB_ELEMENT", "").partition(" ")[0]
        first_numbers.setdefault(element, number)
    listed = [f"{number} {element}" for element, number in first_numbers.items()]
    if dataset.count > min(len(listed), _LISTED_ELEMENTS):
        listed = [*listed[:_LISTED_ELEMENTS], "...; gdalinfo lists each with its time and level"]
    return f"messages ({', '.join(listed)})"


@contextmanager
def _dataset(path: str, driver: str, file: File) -> Iterator[Any]:
    """Open a file for one use, since a handle serves only one thread."""
    try:
        with (
            # Otherwise GDAL labels every temperature as Celsius, but converts only some.
            rasterio.Env(GRIB_NORMALIZE_UNITS="NO", GDAL_VRT_ENABLE_PYTHON="NO"),
            ignoring(NotGeoreferencedWarning),
            rasterio.open(path, driver=driver) as dataset,
        ):
            yield dataset
    except (RasterioError, ValueError) as error:
        raise InputError(
            f"{file.label} is damaged or incomplete, or not {_KINDS[driver]}"
        ) from error


class _GdalRaster(ChunkedRaster):
    """A band of a local file. The first of `files` is that file, and the rest are its sources."""

    def __init__(
        self, path: str, driver: str, files: Sequence[File], dataset: Any, number: int
    ) -> None:
        self._path = path
        self._driver = driver
        self._files = files
        self._number = number
        name = files[0].label if dataset.count == 1 else f"{files[0].label} band {number}"
        # A GRIB message can only be decoded whole.
        chunk = dataset.shape if driver == "GRIB" else (_CHUNK_SIDE, _CHUNK_SIDE)
        stored = dataset.dtypes[number - 1].replace("complex_int16", "c8")
        super().__init__(name, dataset.shape, stored, chunk)
        flags = dataset.mask_flag_enums[number - 1]
        self._is_masked = any(flag.name == "per_dataset" for flag in flags)
        if self._is_masked:
            self.dtype = np.dtype("f4")

    def decode(self, chunk: Window, out: Array) -> None:
        rows, cols = chunk.slices
        bounds = (rows.start, rows.stop), (cols.start, cols.stop)
        with _dataset(self._path, self._driver, self._files[0]) as dataset:
            assign(out, dataset.read(self._number, window=bounds))
            if self._is_masked:
                out[dataset.read_masks(self._number, window=bounds) == 0] = np.nan

    def identity(self) -> str | None:
        identities = [file.identity() for file in self._files]
        if None in identities:
            return None
        return sha256(repr((identities, self._number)).encode()).hexdigest()
