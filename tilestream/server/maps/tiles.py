"""Draws Web Mercator tiles of a mosaic.

PROJ places every pixel of a tile by itself, so the antimeridian and the poles need no special care.
"""

from io import BytesIO

import numpy as np
from PIL import Image

from tilestream.model.grid import Floats
from tilestream.server.maps.colours import style_of
from tilestream.server.maps.models import TILE_SIZE, TileQuery
from tilestream.server.maps.mosaic import MosaicReader, count_chunks

MAX_CHUNKS = 16  # that one tile reads; it takes a coarser level rather than more


def draw_tile(mosaic: MosaicReader, query: TileQuery) -> bytes:
    """Return a tile as a PNG. Its pixels take the nearest of the overview that suits its scale."""
    variable = mosaic.variable(query.variable)
    step = mosaic.step(query.period)
    style = style_of(mosaic, variable, query)

    lon, lat = _pixel_centres(query.z, query.x, query.y)
    exact_cols, exact_rows = mosaic.geography.positions(lon, lat)
    is_inside = mosaic.geography.contains(exact_cols, exact_rows)
    values = np.full((TILE_SIZE, TILE_SIZE), np.nan)
    if is_inside.any():
        rows = exact_rows[is_inside].astype("i8")
        cols = exact_cols[is_inside].astype("i8")
        level = _level_for_scale(exact_cols, exact_rows, coarsest=len(mosaic.grids) - 1)
        # Each level halves the rows and the columns.
        while count_chunks(rows >> level, cols >> level) > MAX_CHUNKS:
            level += 1
        values[is_inside] = mosaic.read_values(variable, step, level, rows >> level, cols >> level)

    file = BytesIO()
    Image.fromarray(style.paint(values)).save(file, "png", compress_level=3)
    return file.getvalue()


def _pixel_centres(z: int, x: int, y: int) -> tuple[Floats, Floats]:
    """Return the longitude and the latitude of every pixel of a tile, in degrees."""
    within_tile = (np.arange(TILE_SIZE) + 0.5) / TILE_SIZE
    # As fractions of the world's map, from its north-west corner.
    eastward = (x + within_tile) / 2**z
    southward = (y + within_tile) / 2**z
    longitudes = 360 * eastward - 180
    latitudes = np.degrees(np.arctan(np.sinh(np.pi * (1 - 2 * southward))))
    lon, lat = np.meshgrid(longitudes, latitudes)
    return lon, lat


def _level_for_scale(cols: Floats, rows: Floats, coarsest: int) -> int:
    """Return the coarsest level whose pixels are no larger than the tile's.

    `cols` and `rows` are the positions of the tile's pixels on the full grid, or NaN.
    """
    spacings = []  # between the tile's pixels, in those of the grid: down, and across
    for axis in (0, 1):
        distances = np.hypot(np.diff(cols, axis=axis), np.diff(rows, axis=axis))
        distances = distances[np.isfinite(distances)]
        if distances.size:
            spacings.append(np.median(distances))
    if not spacings:  # the grid is so small here that no two adjacent pixels are near it
        return coarsest
    spacing = max(min(spacings), 1)
    return min(int(np.log2(spacing)), coarsest)
