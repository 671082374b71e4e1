"""AATSR Level-1b (ATS_TOA_1P): what its bands mean, and its netCDF export from BEAM or SNAP."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache, partial
from typing import Any

import numpy as np

from tilestream.io.formats.hdf.netcdf import NetCdf, parse_start_time
from tilestream.io.formats.library_raster import LibraryRaster
from tilestream.io.readers.bands.roles import BandOpener, open_bands
from tilestream.io.readers.bands.solar_correction import (
    corrected_for_sun,
    highest_elevation,
    require_daylight,
)
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats
from tilestream.model.scene import Band, Scene, is_thermal
from tilestream.model.sensor import load_sensor
from tilestream.model.swath import Swath

# The counts of what was not measured. Every other negative count is an exception code too.
SCAN_ABSENT = -1
PIXEL_ABSENT = -2
NO_FLAGS = 0xFFFF  # the cloud word of a pixel that has none
CLOUDY = 1 << 1  # in the cloud word


@dataclass(frozen=True)
class AatsrProduct:
    """The contents of an AATSR product, whether it is an Envisat file or a netCDF export.

    Its images go by the names that ESA's toolboxes give them, such as `btemp_nadir_1100`.
    """

    id: str
    start: datetime
    swath: Swath
    names: frozenset[str]  # of the images that it holds
    open_counts: Callable[[str], Band]  # opens a reflectance or a brightness temperature
    open_flags: Callable[[str], LibraryRaster]  # opens the cloud words of one view
    open_sun_elevation: Callable[[], LibraryRaster]  # degrees, at each pixel of the nadir view


def scene_of(product: AatsrProduct) -> Scene:
    """Give the images of a product their roles. Those that it lacks are left out."""
    sun_elevation = cache(product.open_sun_elevation)  # the optical bands share one raster
    openers: dict[str, BandOpener] = {}

    def offer(role: str, name: str, open_band: Callable[[AatsrProduct, str], Band]) -> None:
        if name in product.names:
            openers[role] = partial(open_band, product, name)

    for role, band in load_sensor("aatsr").bands.items():
        if is_thermal(role):
            offer(role, f"btemp_nadir_{band.name}", _measured_band)
            offer(f"{role}_oblique", f"btemp_fward_{band.name}", _forward_band)
        else:
            open_optical = partial(_optical_band, role=role, sun_elevation=sun_elevation)
            offer(role, f"reflec_nadir_{band.name}", open_optical)
    offer("qa", "cloud_flags_nadir", _qa_band)

    bands, unusable = open_bands(openers)
    return Scene(product.id, "aatsr", f"{product.start.isoformat()}Z", bands, unusable=unusable)


def _measured_band(product: AatsrProduct, name: str) -> Band:
    """Open an image of counts, in which the exception codes are invalid."""
    band = product.open_counts(name)
    return replace(band, nodata=(SCAN_ABSENT, PIXEL_ABSENT), stored_range=(0, np.inf))


def _optical_band(
    product: AatsrProduct, name: str, role: str, sun_elevation: Callable[[], LibraryRaster]
) -> Band:
    """Open a band as top-of-atmosphere reflectance."""
    require_daylight(product.id, role, highest_elevation(sun_elevation()))
    band = _measured_band(product, name).in_units("1", role)
    return corrected_for_sun(band, sun_elevation())


def _forward_band(product: AatsrProduct, name: str) -> Band:
    """Open a band of the forward view, with no data where that view is cloudy."""
    band = _measured_band(product, name)
    assert isinstance(band.raster, LibraryRaster)
    cloud_words = product.open_flags("cloud_flags_fward")
    return replace(band, raster=band.raster.masked_by(cloud_words, CLOUDY, SCAN_ABSENT))


def _qa_band(product: AatsrProduct, name: str) -> Band:
    cloud_words = product.open_flags(name)
    cloud_words.check_shape(product.swath.shape)
    return Band(cloud_words, product.swath, nodata=(NO_FLAGS,), flag_scheme="aatsr")


def is_export(netcdf: NetCdf) -> bool:
    """Return whether a netCDF file is an export of AATSR Level-1b."""
    has_bands = any(name.startswith(("btemp_nadir_", "reflec_nadir_")) for name in netcdf.names)
    # ATSR-1 and ATSR-2 have the same band names, but other wavelengths.
    product_type = str(netcdf.attrs.get("product_type", "ATS_TOA_1"))
    return has_bands and product_type.startswith("ATS_TOA_1")


def open_export(netcdf: NetCdf) -> Scene:
    """Open a netCDF export as a scene, whose id is the name of the file."""
    lat = netcdf.values("lat")
    lon = netcdf.values("lon")
    lon.check_shape(lat.shape)
    swath = Swath.of(lat.read_all(), lon.read_all())
    product = AatsrProduct(
        id=netcdf.file.path.stem,
        start=parse_start_time(netcdf.attrs.get("start_date"), netcdf.file.label),
        swath=swath,
        names=netcdf.names,
        open_counts=partial(netcdf.band, grid=swath),
        open_flags=netcdf.flags,
        open_sun_elevation=partial(_exported_sun_elevation, netcdf, swath),
    )
    return scene_of(product)


def _exported_sun_elevation(netcdf: NetCdf, swath: Swath) -> LibraryRaster:
    """Return the sun's elevation at each pixel. An export may have it only at tie points."""
    elevation = netcdf.values("sun_elev_nadir")
    attributes = netcdf.attributes("sun_elev_nadir")
    if elevation.shape == swath.shape and "subsampling_x" not in attributes:
        return replace(elevation, dtype=np.dtype("f4"))

    height, width = swath.shape
    try:
        rows = _among_tie_points(height, "y", attributes)
        cols = _among_tie_points(width, "x", attributes)
    except KeyError as error:
        raise InputError(f"{elevation.name} lacks {error}, which places its tie points") from None
    return elevation.interpolated(rows, cols)


def _among_tie_points(size: int, axis: str, attributes: Mapping[str, Any]) -> Floats:
    """Return where the centres of the pixels along an axis lie, as indices of the tie points."""
    centres = np.arange(size) + 0.5
    indices: Floats = (centres - attributes[f"offset_{axis}"]) / attributes[f"subsampling_{axis}"]
    return indices
