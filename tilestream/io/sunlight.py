"""Reflectance from bands that are not yet divided by the cosine of the solar zenith angle."""

from dataclasses import replace

import numpy as np

from tilestream.io.planes import Plane
from tilestream.model.errors import InputError
from tilestream.model.grid import Window
from tilestream.model.scene import Array, Band

LOWEST_SUN = 5.0  # degrees; below it the quotient is mostly twilight and noise


def require_daylight(scene: str, role: str, elevation: float) -> None:
    if not elevation >= LOWEST_SUN:
        raise InputError(
            f"{scene} has no {role} reflectance: it was taken at night, or with the sun under "
            f"{LOWEST_SUN:g} degrees; use a daytime scene, or a method that needs no optical band"
        )


def highest(elevation: Plane) -> float:
    """The sun's greatest elevation. It varies so smoothly that a few rows tell."""
    height, width = elevation.shape
    rows = [
        elevation.fetch(Window(row, 0, 1, width)) for row in (*range(0, height, 32), height - 1)
    ]
    return float(np.fmax.reduce(rows, axis=None))


def under_sun(band: Band, elevation: Plane) -> Band:
    """`band` over the sine of the sun's elevation (degrees) at each pixel.

    An orbit runs from night to noon, so no single scale would do. The gain is left to the device.
    """
    counts = band.raster
    assert isinstance(counts, Plane)
    elevation.check_shape(counts.shape)

    def fetch(window: Window) -> Array:
        stored, degrees = counts.fetch(window), elevation.fetch(window)
        valid = (degrees >= LOWEST_SUN) & (stored >= band.stored_range[0])
        valid &= ~np.isin(stored, band.markers)
        sine = np.where(valid, np.sin(np.radians(degrees, dtype="f4")), np.float32("nan"))
        return np.asarray((stored + np.float32(band.offset / band.scale)) / sine)

    files = counts.files + elevation.files
    plane = replace(counts, dtype=np.dtype("f4"), files=files, fetch=fetch)
    return Band(plane, band.grid, band.scale, units="1")
