"""Reflectance from bands that are not yet divided by the cosine of the solar zenith angle."""

from dataclasses import replace

import numpy as np

from tilestream.io.formats.library_raster import LibraryRaster
from tilestream.model.errors import InputError
from tilestream.model.grid import Window
from tilestream.model.scene import LOWEST_SUN, Band, Sunlit


def require_daylight(scene: str, role: str, elevation: float) -> None:
    if not elevation >= LOWEST_SUN:
        raise InputError(
            f"{scene} has no {role} reflectance: it was taken at night, or with the sun under "
            f"{LOWEST_SUN:g} degrees; use a daytime scene, or a method that needs no optical band"
        )


def highest(elevation: LibraryRaster) -> float:
    """The sun's greatest elevation. It varies so smoothly that a few rows tell."""
    height, width = elevation.shape
    rows = [
        elevation.fetch(Window(row, 0, 1, width)) for row in (*range(0, height, 32), height - 1)
    ]
    return float(np.fmax.reduce(rows, axis=None))


def under_sun(band: Band, elevation: LibraryRaster) -> Band:
    """`band` over the sine of the sun's elevation (degrees, as float32) at each pixel.

    An orbit runs from night to noon, so no single scale would do. The quotient stays in counts, and
    keeps the band's gain. Bands that are given the same `elevation` share it on the device.
    """
    plane = band.raster
    assert isinstance(plane, LibraryRaster) and elevation.dtype == np.float32
    elevation.check_shape(plane.shape)
    counts = Band(
        replace(plane, files=plane.files + elevation.files),
        band.grid,
        offset=band.offset / band.scale,
        nodata=band.nodata,
        stored_range=band.stored_range,
    )
    return Band(Sunlit(plane.name, counts, elevation), band.grid, band.scale, units="1")
