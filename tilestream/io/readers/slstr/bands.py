"""SLSTR Level-1b (SL_1_RBT): a .SEN3 folder, or its netCDF export from SNAP on one grid."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from functools import cache, partial
from pathlib import Path

import numpy as np

from tilestream.geometry import sun
from tilestream.io.formats.library_raster import LibraryRaster
from tilestream.io.formats.netcdf import NetCdf, start_time
from tilestream.io.readers.band_roles import gather
from tilestream.io.readers.solar_correction import highest, require_daylight, under_sun
from tilestream.io.storage.files import File, PathOrUrl
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats
from tilestream.model.scene import Array, Band, Scene, is_thermal
from tilestream.model.sensor import load_sensor
from tilestream.model.swath import Swath
from tilestream.model.units import RADIANCE

# Nadir view, from product notice S3.PN-SLSTR-L1.08 as Satpy quotes it.
ADJUSTMENTS = {"S1": 0.97, "S2": 0.98, "S3": 0.98, "S5": 1.11}
FIRST_ADJUSTED_BASELINE = 5
NO_FLAGS = 0xFFFF
SUMMARY_CLOUD = 1 << 14
# Every exception but pixel_absent, which also marks the fifth of pixels filled from a neighbour.
FAULTS = 0xFF & ~(1 << 1)
VAPOUR = "total_column_water_vapour_tx"
_NAME = re.compile(r"S3\w_SL_1_RBT_\w+_[NS][RT]_(\d{3})")
_FILES = {
    "latitude": "geodetic",
    "longitude": "geodetic",
    "x": "cartesian",
    "y": "cartesian",
    "confidence": "flags",
    "solar_zenith": "geometry",
    "total_column_water_vapour": "met",
}


class _Export:
    """Every variable is in one file, on the same pixels."""

    def __init__(self, file: NetCdf) -> None:
        self._file = file

    def holder(self, variable: str) -> NetCdf:
        return self._file

    def offers(self, variable: str) -> bool:
        return variable in self._file.names

    def grid(self, swath: Swath, variable: str) -> Swath:
        return swath

    def at_pixels(self, variable: str, grid: Swath) -> LibraryRaster:
        plane = self._file.values(variable)
        plane.check_shape(grid.shape)
        return replace(plane, dtype=np.dtype("f4"))


class _Folder:
    """Grids are related by their x, which falls along a row, and their y, both in metres."""

    def __init__(self, path: PathOrUrl, stack: ExitStack) -> None:
        self._path = path
        self._stack, self._open = stack, cache(self._find)
        self._origin = cache(self._find_origin)

    def holder(self, variable: str) -> NetCdf:
        stem, _, grid = variable.rpartition("_")
        stem = stem.replace("exception", "radiance" if grid == "an" else "BT")
        return self._open(f"{_FILES.get(stem, stem)}_{grid}.nc")

    def _find(self, name: str) -> NetCdf:
        if not (self._path / name).exists():
            raise InputError(f"{name} is missing from {self._path}; download it")
        return NetCdf(File.at(self._path / name), self._stack)

    def offers(self, variable: str) -> bool:
        """A product has every band, so one that is missing is an error, if it is needed."""
        return True

    def _find_origin(self, grid: str) -> tuple[float, float]:
        """y and x of a 1 km grid's first pixel. Each pixel is only near its place on the grid."""
        y, x = (self.holder(n).values(n).whole() for n in (f"y_{grid}", f"x_{grid}"))
        if np.isnan(y).all() or np.isnan(x).all():
            raise InputError(f"cartesian_{grid}.nc in {self._path} places no pixel")
        rows, cols = np.arange(len(y))[:, None], np.arange(x.shape[1])
        return float(np.nanmedian(y - 1000 * rows)), float(np.nanmedian(x + 1000 * cols))

    def grid(self, swath: Swath, variable: str) -> Swath:
        if variable.endswith("_an"):
            return swath.regridded((2 * swath.shape[0], 2 * swath.shape[1]), (0.5, 0.5))
        if variable.endswith("_io"):
            (y, x), (y0, x0) = self._origin("io"), self._origin("in")
            corner = round((y - y0) / 1000), round((x0 - x) / 1000)
            return swath.regridded(self.holder(variable).counts(variable).shape, (1, 1), corner)
        return swath

    def at_pixels(self, variable: str, grid: Swath) -> LibraryRaster:
        y, x = (self.holder(name).values(name).whole() for name in ("y_tx", "x_tx"))
        ties = self.holder(variable).values(variable)
        ties.check_shape((len(y), x.shape[1]))
        (y0, x0), step = self._origin("in"), grid.frame.pixel_size
        down, across = (1000 * ((np.arange(size) + 0.5) * step - 0.5) for size in grid.shape)
        return ties.interpolated(_index(y0 + down, y[:, 0]), _index(across - x0, -x[0]))


def _index(at: Array, rising: Array) -> Floats:
    return np.asarray(np.interp(at, rising, np.arange(len(rising))))


def _smoothed(degrees: Floats, reach: int = 2) -> Floats:
    """A running mean, which keeps the terrain correction but gives every pixel an area.

    The product places a pixel where it was measured, and a cosmetic one on top of its neighbour.
    Neighbours count in opposite pairs, so that edges and gaps shift nothing.
    """
    for _ in range(2):
        shift = np.zeros_like(degrees)
        for k in range(1, reach + 1):
            bend = degrees[2 * k :] + degrees[: -2 * k] - 2 * degrees[k:-k]
            shift[k:-k] += np.nan_to_num(bend - 360 * np.round(bend / 360))
        degrees = (degrees + shift / (2 * reach + 1)).T
    return degrees


def is_folder(folder: PathOrUrl, names: Iterable[str]) -> bool:
    return folder.suffix.upper() == ".SEN3" or "S8_BT_in.nc" in names


def open_folder(path: PathOrUrl, stack: ExitStack) -> Scene:
    name = (path.resolve() if isinstance(path, Path) else path).name
    if re.match(r"S3\w_(?!SL_1_RBT)", name):
        raise InputError(f"{path} is {name[4:12]}, not SLSTR Level-1b (SL_1_RBT)")
    folder = _Folder(path, stack)
    attrs = folder.holder("latitude_in").attrs
    start = start_time(attrs.get("start_time"), str(path))
    return _scene(folder, str(attrs.get("product_name", name)), start)


def is_export(file: NetCdf) -> bool:
    return any(re.fullmatch(r"S\d_(BT_in|radiance_an)", name) for name in file.names)


def open_export(file: NetCdf) -> Scene:
    if file.file.path.stem in file.names:
        raise InputError(f"{file.file.label} is one band of an SLSTR product; give its folder")
    start = start_time(file.attrs.get("start_date"), file.file.label)
    return _scene(_Export(file), file.file.path.stem, start)


def _scene(product: _Export | _Folder, name: str, start: datetime) -> Scene:
    name, sensor = name.removesuffix(".SEN3"), load_sensor("slstr")
    place = ("latitude_in", "longitude_in") if product.offers("latitude_in") else ("lat", "lon")
    lat, lon = (product.holder(variable).values(variable) for variable in place)
    lon.check_shape(lat.shape)
    swath = Swath.of(lat.whole(), lon.whole())
    if swath.pixel_size < 1500:  # a decimated export repeats no place
        swath = Swath.of(_smoothed(swath.lat), _smoothed(swath.lon))
    grid_of = cache(lambda end: product.grid(swath, f"S8_BT_{end}"))
    baseline = int(found[1]) if (found := _NAME.search(name)) else None

    def flags(variable: str) -> LibraryRaster:
        return product.holder(variable).flags(variable)

    def without(band: Band, marks: LibraryRaster, bits: int) -> Band:
        assert isinstance(band.raster, LibraryRaster)
        if not band.stored_nodata and band.raster.dtype.kind != "f":
            raise InputError(f"{band.raster.name} has no _FillValue")
        fill = band.stored_nodata[0] if band.stored_nodata else np.nan
        return replace(band, raster=band.raster.without(marks, bits, fill))

    def measured(variable: str) -> Band:
        file, (channel, _, end) = product.holder(variable), variable.split("_")
        band, exception = file.band(variable, grid_of(end)), f"{channel}_exception_{end}"
        return without(band, flags(exception), FAULTS) if exception in file.names else band

    def oblique(variable: str) -> Band:
        return without(measured(variable), flags("confidence_io"), SUMMARY_CLOUD)

    @cache
    def elevation() -> LibraryRaster:
        zenith = product.at_pixels("solar_zenith_tn", grid_of("an"))
        return replace(zenith, fetch=lambda window: 90 - zenith.fetch(window))

    def optical(role: str, variable: str) -> Band:
        require_daylight(name, role, highest(elevation()))
        band, standard = measured(variable).in_units(RADIANCE, role), sensor.bands[role]
        assert standard.irradiance and standard.name
        gain = math.pi * sun.distance(start.date()) ** 2 / standard.irradiance
        if baseline is not None and baseline < FIRST_ADJUSTED_BASELINE:
            gain *= ADJUSTMENTS[standard.name]
        band = replace(band, scale=band.scale * gain, offset=band.offset * gain)
        return under_sun(band, elevation())

    def qa(variable: str) -> Band:
        (words := flags(variable)).check_shape(swath.shape)
        return Band(words, swath, nodata=(NO_FLAGS,), flag_scheme="slstr")

    def vapour(variable: str) -> Band:
        # On its own tie points it would be the coarsest band, and so set the product's grid.
        units = product.holder(variable).about(variable).get("units", "kg m-2")
        return Band(product.at_pixels(variable, swath), swath, units=units)

    openers: dict[str, tuple[Callable[[str], Band], str]] = {}
    for role, band in sensor.bands.items():
        if is_thermal(role):
            openers[role] = measured, f"{band.name}_BT_in"
            openers[f"{role}_oblique"] = oblique, f"{band.name}_BT_io"
        else:
            openers[role] = partial(optical, role), f"{band.name}_radiance_an"
    openers |= {"qa": (qa, "confidence_in"), "water_vapour": (vapour, VAPOUR)}
    bands, unusable = gather(
        {role: partial(f, name) for role, (f, name) in openers.items() if product.offers(name)}
    )
    unnamed = (
        f"the name {name} does not give the baseline, so radiances are not adjusted; before "
        "baseline 005 they are then 2-3 % high, and 10 % low in swir1. Keep the product's own name",
    )
    warnings = unnamed if baseline is None else ()
    return Scene(name, "slstr", f"{start.isoformat()}Z", bands, unusable, warnings=warnings)
