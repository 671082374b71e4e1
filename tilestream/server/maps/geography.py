"""Relates a mosaic's grid to longitude and latitude, and to the zooms of a web map."""

import math

import numpy as np
from numpy.typing import NDArray

from tilestream.geometry.footprint import enclosing_box, lattice_boxes
from tilestream.geometry.projection import transformer
from tilestream.model.grid import Floats, Grid, parse_crs
from tilestream.server.maps.models import MAX_ZOOM, TILE_SIZE

DEGREES = "EPSG:4326"
EQUATOR_LENGTH = 2 * math.pi * 6378137  # metres, in Web Mercator
MAX_LATITUDE = 85.0511  # of Web Mercator
BOUNDS_MARGIN = 0.05  # of the bounds' size, by which a curved edge of the grid may pass them
_POINTS_PER_EDGE = 33  # of the outline


class GridGeography:
    """Where a grid lies on the Earth.

    `bounds` are west, south, east and north in degrees. If the grid crosses the antimeridian, east
    runs on past 180.
    """

    def __init__(self, grid: Grid) -> None:
        assert grid.crs
        self._grid = grid
        self._crs = parse_crs(grid.crs)
        self._from_degrees = transformer(DEGREES, grid.crs)
        footprint = lattice_boxes(grid, DEGREES)
        if len(footprint) > 0:
            west, south, east, north = enclosing_box([footprint], DEGREES)
            self.bounds = (float(west), float(south), float(east), float(north))
        else:  # PROJ can place no part of the grid
            self.bounds = (-180.0, -90.0, 180.0, 90.0)

    def positions(self, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
        """Return the fractional columns and rows of places.

        They are NaN far from the grid, where a projection may fold back onto it.
        """
        is_near = self._is_near(lon, lat)
        projected = np.full((2, *lon.shape), np.nan)
        if is_near.any():
            projected[:, is_near] = self._from_degrees.transform(lon[is_near], lat[is_near])
        x, y = np.where(np.isfinite(projected), projected, np.nan)

        if self._crs.is_geographic:
            # Take the longitude that lies within one turn east of the grid's left edge.
            full_turn = round(2 * math.pi / self._crs.axis_info[0].unit_conversion_factor, 6)
            left = self._grid.transform[2]
            x = left + (x - left) % full_turn
        return self._grid.position(x, y)

    def contains(self, cols: Floats, rows: Floats) -> NDArray[np.bool_]:
        """Return which positions are within the grid."""
        height, width = self._grid.shape
        return (cols >= 0) & (cols < width) & (rows >= 0) & (rows < height)

    def outline(self) -> list[tuple[float, float]]:
        """Return the grid's edge as longitudes and latitudes, without a jump at 180 degrees."""
        height, width = self._grid.shape
        rising = np.linspace(0, 1, _POINTS_PER_EDGE)
        falling = rising[::-1]
        zeros = np.zeros_like(rising)
        ones = np.ones_like(rising)
        # Along the top, down the right, back along the bottom, and up the left.
        cols = width * np.concatenate([rising, ones, falling, zeros])
        rows = height * np.concatenate([zeros, rising, ones, falling])
        x, y = self._grid.locate(cols, rows)
        lon, lat = self._from_degrees.transform(x, y, direction="INVERSE")

        is_valid = np.isfinite(lon) & np.isfinite(lat)
        if not is_valid.any():
            return []
        lon = np.unwrap(lon[is_valid], period=360)
        lat = lat[is_valid]

        # Shift it by whole turns, so that it lies where the bounds do.
        west, _, east, _ = self.bounds
        lon -= 360 * round((lon.mean() - (west + east) / 2) / 360)
        return list(zip(lon.round(6).tolist(), lat.round(6).tolist(), strict=True))

    def zooms(self) -> tuple[int, int]:
        """Return the zoom at which the grid fits in a tile, and the first to show every pixel."""
        _, south, _, north = self.bounds
        # Web Mercator's pixels cover the most ground at the latitude nearest to the equator.
        latitude = min(max(south, -north, 0), MAX_LATITUDE)
        ground_scale = 1 if self._crs.is_geographic else math.cos(math.radians(latitude))
        pixel_size_at_zoom_0 = EQUATOR_LENGTH * ground_scale / TILE_SIZE

        native_zoom = math.log2(pixel_size_at_zoom_0 / self._grid.pixel_size)
        fitting_zoom = native_zoom - math.log2(max(self._grid.shape) / TILE_SIZE)
        last = min(max(math.ceil(native_zoom), 0), MAX_ZOOM)
        first = min(max(math.floor(fitting_zoom), 0), last)
        return first, last

    def _is_near(self, lon: Floats, lat: Floats) -> NDArray[np.bool_]:
        """Return which places are within the bounds, or within their margin."""
        west, south, east, north = self.bounds
        lon_margin = BOUNDS_MARGIN * (east - west)
        lat_margin = BOUNDS_MARGIN * (north - south)
        is_near = (lon - west + lon_margin) % 360 <= east - west + 2 * lon_margin
        is_near &= (lat >= south - lat_margin) & (lat <= north + lat_margin)
        return is_near
