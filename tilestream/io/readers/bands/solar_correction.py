"""Makes reflectances of bands that are not yet divided by the cosine of the solar zenith angle."""

from dataclasses import replace

import numpy as np

from tilestream.io.formats.library_raster import LibraryRaster
from tilestream.model.errors import InputError
from tilestream.model.grid import Window
from tilestream.model.scene import LOWEST_SUN, Band, SunCorrectedRaster

_SAMPLE_STEP = 32  # rows


def require_daylight(scene_id: str, role: str, elevation: float) -> None:
    """Refuse an optical band if the sun's elevation, in degrees, is too low or is NaN."""
    if not elevation >= LOWEST_SUN:
        raise InputError(
            f"{scene_id} has no {role} reflectance: it was taken at night, or with the sun under "
            f"{LOWEST_SUN:g} degrees; use a daytime scene, or a method that needs no optical band"
        )


def highest_elevation(elevation: LibraryRaster) -> float:
    """Return the sun's greatest elevation. It varies so smoothly that a few rows are enough."""
    height, width = elevation.shape
    rows = [*range(0, height, _SAMPLE_STEP), height - 1]
    sample = [elevation.fetch(Window(row, 0, 1, width)) for row in rows]
    return float(np.fmax.reduce(sample, axis=None))  # fmax passes over NaN


def corrected_for_sun(band: Band, elevation: LibraryRaster) -> Band:
    """Return a band divided by the sine of the sun's elevation (degrees, float32) at each pixel.

    An orbit runs from night to noon, so no single scale would do. The quotient stays in counts, and
    keeps the band's gain. Bands that are given the same `elevation` share it on the device.
    """
    raster = band.raster
    assert isinstance(raster, LibraryRaster) and elevation.dtype == np.float32
    elevation.check_shape(raster.shape)
    counts = Band(
        replace(raster, files=raster.files + elevation.files),  # so that its identity covers both
        band.grid,
        offset=band.offset / band.scale,  # in counts, since it must be added before dividing
        nodata=band.nodata,
        stored_range=band.stored_range,
    )
    return Band(
        SunCorrectedRaster(raster.name, counts, elevation), band.grid, scale=band.scale, units="1"
    )
