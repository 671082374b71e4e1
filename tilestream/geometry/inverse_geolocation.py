"""Finds where a longitude and latitude lie on a swath: the inverse of its geolocation.

Places are handled as *points* on the unit sphere, which has neither seam nor pole. A *position*
is a column and a row on the swath's lattice of latitudes and longitudes. In an array of either,
axis 0 has the components and axis 1 the places.
"""

import numpy as np

from tilestream.model.grid import Floats
from tilestream.model.swath import Swath

LANDMARKS = 128  # about so many are spread over the swath, for searches to start from
LANDMARK_ATTEMPTS = 4
SLOPE_REACH = 10  # cells on each side of a landmark that its slopes span: over a whole scan
MARGIN = 256  # cells beyond the lattice's edge, past which a point has no position
MIN_COSINE = 0.5  # a point over 60 degrees from every landmark has no position
MAX_STEPS = 10
CONVERGED = 0.01  # cells; after a Newton step this short, the error is about its square
MIN_AREA_RATIO = 0.25  # of a cell to its landmark's usual cell; below it, the lattice folds
MAX_MISS = 2  # cells; a search that neither converges nor comes this close finds nothing
BATCH = 1 << 12  # points


def _on_unit_sphere(lon: np.ndarray, lat: np.ndarray) -> Floats:
    """Return the x, y and z on the unit sphere of longitudes and latitudes in degrees."""
    lon = np.radians(lon, dtype="f8")
    lat = np.radians(lat, dtype="f8")
    cos_lat = np.cos(lat)
    return np.array([cos_lat * np.cos(lon), cos_lat * np.sin(lon), np.sin(lat)])


def _dot(first: Floats, second: Floats) -> Floats:
    return np.asarray(first[0] * second[0] + first[1] * second[1] + first[2] * second[2])


def _solve(across: Floats, down: Floats, offset: Floats) -> Floats:
    """Return the columns and rows for which `columns * across + rows * down` is nearest `offset`.

    It solves the normal equations of that least-squares problem by Cramer's rule.
    """
    across_squared = _dot(across, across)
    down_squared = _dot(down, down)
    mixed = _dot(across, down)
    offset_across = _dot(across, offset)
    offset_down = _dot(down, offset)
    cols = down_squared * offset_across - mixed * offset_down
    rows = across_squared * offset_down - mixed * offset_across
    determinant = across_squared * down_squared - mixed * mixed
    return np.asarray(np.array([cols, rows]) / determinant)


class InverseGeolocation:
    """The search for the positions of longitudes and latitudes on one swath.

    A search starts at the nearest *landmark*, one of a sparse sample of the lattice, and goes on
    by Newton's method. Its slopes, `across` and `down`, are the change of the point per column
    and per row.

    Where scans overlap or pixels repeat, the lattice folds and its local slopes mislead. There
    the landmark's slopes are used, and the closest position that was visited is taken.
    """

    def __init__(self, swath: Swath) -> None:
        self._swath = swath
        height, width = swath.lat.shape
        self._last_position = np.array([[width - 1], [height - 1]])
        spacing = max(1.0, (height * width / LANDMARKS) ** 0.5)
        # If so few places are known that no landmark meets one, they are set closer together.
        for _ in range(LANDMARK_ATTEMPTS):
            cols = np.linspace(0, width - 1, int(width / spacing) + 2)
            rows = np.linspace(0, height - 1, int(height / spacing) + 2)
            self._set_landmarks(cols, rows)
            if self._landmark_positions.size or spacing == 1:
                break
            spacing = max(1.0, spacing / 4)

    def _points_at(self, cols: np.ndarray, rows: np.ndarray) -> Floats:
        """Return the points at whole columns and rows of the lattice."""
        flat_index = rows * self._swath.lat.shape[1] + cols
        return _on_unit_sphere(self._swath.lon.take(flat_index), self._swath.lat.take(flat_index))

    def _set_landmarks(self, cols: Floats, rows: Floats) -> None:
        """Put a landmark at each crossing of these lines whose point and slopes are known."""
        positions = np.array(np.meshgrid(cols, rows)).reshape(2, -1).round().astype(np.intp)
        col, row = positions
        left, top = np.maximum(positions - SLOPE_REACH, 0)
        right, bottom = np.minimum(positions + SLOPE_REACH, self._last_position)
        with np.errstate(invalid="ignore"):
            across = (self._points_at(right, row) - self._points_at(left, row)) / (right - left)
            down = (self._points_at(col, bottom) - self._points_at(col, top)) / (bottom - top)
        points = self._points_at(col, row)

        is_known = np.isfinite(points + across + down).all(axis=0)
        self._landmark_positions = positions[:, is_known]
        self._landmark_points = points[:, is_known]
        self._landmark_across = across[:, is_known]
        self._landmark_down = down[:, is_known]

    def position(self, lon: Floats, lat: Floats) -> Floats:
        """Return the columns and rows of places among the swath's pixels, as `Grid.position` does.

        They are NaN for a place that is not on or near the swath.
        """
        places = np.array([lon, lat], "f8").reshape(2, -1)
        positions = np.full(places.shape, np.nan)
        if self._landmark_positions.size:
            with np.errstate(all="ignore"):
                for start in range(0, places.shape[1], BATCH):
                    batch = slice(start, start + BATCH)
                    positions[:, batch] = self._search(_on_unit_sphere(*places[:, batch]))
        # The lattice has the centres of cells. The swath's `frame`, which turns positions on the
        # lattice into pixels, counts from their outer corner.
        cols, rows = positions + 0.5
        return np.array(self._swath.frame.position(cols, rows)).reshape(2, *np.shape(lon))

    def _is_near_lattice(self, positions: Floats) -> np.ndarray:
        """Return whether each position is within `MARGIN` of the lattice."""
        is_near = (positions > -MARGIN) & (positions < self._last_position + MARGIN)
        return np.asarray(is_near.all(axis=0))

    def _search(self, targets: Floats) -> Floats:
        """Return the positions on the lattice of some points, or NaN where none is found."""
        # The first guess is a linear step from the nearest landmark.
        nearest = np.argmax(targets.T @ self._landmark_points, axis=1)
        landmark = self._landmark_points[:, nearest]
        across = self._landmark_across[:, nearest]
        down = self._landmark_down[:, nearest]
        guesses = self._landmark_positions[:, nearest] + _solve(across, down, targets - landmark)

        # Scaled so that its dot product with a cell's normal is the ratio of their signed areas.
        normal = np.cross(across, down, axis=0)
        normal /= _dot(normal, normal)

        best = np.full(guesses.shape, np.nan)
        best_miss = np.full(len(nearest), np.inf)  # cells
        is_plausible = self._is_near_lattice(guesses) & (_dot(landmark, targets) > MIN_COSINE)
        active = np.flatnonzero(is_plausible)  # the searches that go on
        for _ in range(MAX_STEPS):
            if not active.size:
                break
            current = guesses[:, active]
            point, local_across, local_down = self._interpolate(current)
            offset = targets[:, active] - point
            landmark_step = _solve(across[:, active], down[:, active], offset)
            newton_step = _solve(local_across, local_down, offset)
            area_ratio = _dot(np.cross(local_across, local_down, axis=0), normal[:, active])
            step = np.where(area_ratio > MIN_AREA_RATIO, newton_step, landmark_step)

            has_converged = np.abs(step).max(axis=0) < CONVERGED
            miss = np.where(has_converged, 0, np.hypot(*landmark_step))
            is_better = miss < best_miss[active]
            improved = active[is_better]
            best[:, improved] = np.where(has_converged, current + step, current)[:, is_better]
            best_miss[improved] = miss[is_better]

            guesses[:, active] = current + step
            active = active[~has_converged & self._is_near_lattice(guesses[:, active])]
        return np.where(best_miss < MAX_MISS, best, np.nan)

    def _interpolate(self, positions: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the points at some positions, and their change per column and per row.

        They are bilinear within a cell of the lattice, and extrapolated beyond its edge.
        """
        last_cell = np.maximum(self._last_position - 1, 0)
        cell = np.clip(np.floor(positions), 0, last_cell).astype(np.intp)
        col, row = cell
        next_col, next_row = np.minimum(cell + 1, self._last_position)
        u, v = positions - cell

        corner = self._points_at(col, row)
        across = self._points_at(next_col, row) - corner
        down = self._points_at(col, next_row) - corner
        twist = self._points_at(next_col, next_row) - corner - across - down
        local_across = across + v * twist
        local_down = down + u * twist
        return corner + u * local_across + v * down, local_across, local_down
