"""Where a longitude and latitude lie on a swath: the inverse of its geolocation."""

import numpy as np

from tilestream.model.grid import Floats
from tilestream.model.swath import Swath

LANDMARKS = 128
MARGIN = 256  # lattice cells beyond the edge, past which a point has no position
STEPS = 10
SETTLED = 0.01  # cells; after a Newton step this short, the error is about its square
BATCH = 1 << 12


def _unit(lon: np.ndarray, lat: np.ndarray) -> Floats:
    """Points on the unit sphere, which has neither seam nor pole. Axis 0 is x, y, z."""
    lon, lat = np.radians(lon, dtype="f8"), np.radians(lat, dtype="f8")
    flat = np.cos(lat)
    return np.array([flat * np.cos(lon), flat * np.sin(lon), np.sin(lat)])


def _dot(first: Floats, second: Floats) -> Floats:
    return np.asarray(first[0] * second[0] + first[1] * second[1] + first[2] * second[2])


def _solve(across: Floats, down: Floats, offset: Floats) -> Floats:
    """The columns and rows that best make up `offset`."""
    aa, ad, dd = _dot(across, across), _dot(across, down), _dot(down, down)
    a, d = _dot(across, offset), _dot(down, offset)
    return np.asarray(np.array([dd * a - ad * d, aa * d - ad * a]) / (aa * dd - ad * ad))


class InverseGeolocation:
    """Starts at the nearest of some landmarks, and goes on by Newton's method.

    Where scans overlap or pixels repeat, the lattice folds and its own slopes mislead. There the
    landmark's are used, and the closest point that was visited is taken.
    """

    def __init__(self, swath: Swath) -> None:
        self._swath = swath
        height, width = swath.lat.shape
        self._last = np.array([[width - 1], [height - 1]])
        step = max(1.0, (height * width / LANDMARKS) ** 0.5)
        for _ in range(4):  # closer together, if so few places are known that none was met
            self._set_landmarks(
                *(np.linspace(0, n - 1, int(n / step) + 2) for n in (width, height))
            )
            if self._starts.size or step == 1:
                break
            step = max(1.0, step / 4)

    def _at(self, cols: np.ndarray, rows: np.ndarray) -> Floats:
        at = rows * self._swath.lat.shape[1] + cols
        return _unit(self._swath.lon.take(at), self._swath.lat.take(at))

    def _set_landmarks(self, cols: Floats, rows: Floats) -> None:
        at = np.array(np.meshgrid(cols, rows)).reshape(2, -1).round().astype(np.intp)
        low, high = np.maximum(at - 10, 0), np.minimum(at + 10, self._last)  # over a whole scan
        with np.errstate(invalid="ignore"):
            across = (self._at(high[0], at[1]) - self._at(low[0], at[1])) / (high[0] - low[0])
            down = (self._at(at[0], high[1]) - self._at(at[0], low[1])) / (high[1] - low[1])
        points = self._at(*at)
        known = np.isfinite(points + across + down).all(axis=0)
        self._starts, self._points = at[:, known], points[:, known]
        self._across, self._down = across[:, known], down[:, known]

    def position(self, lon: Floats, lat: Floats) -> Floats:
        """Column and row among the swath's pixels, as `Grid.position` gives them; else NaN."""
        flat = np.array([lon, lat], "f8").reshape(2, -1)
        found = np.full(flat.shape, np.nan)
        with np.errstate(all="ignore"):
            for at in range(0, flat.shape[1] if self._starts.size else 0, BATCH):
                found[:, at : at + BATCH] = self._find(_unit(*flat[:, at : at + BATCH]))
        return np.array(self._swath.frame.position(*found + 0.5)).reshape(2, *np.shape(lon))

    def _is_near(self, at: Floats) -> np.ndarray:
        return np.asarray(((at > -MARGIN) & (at < self._last + MARGIN)).all(axis=0))

    def _find(self, wanted: Floats) -> Floats:
        nearest = np.argmax(wanted.T @ self._points, axis=1)
        point, across, down = (a[:, nearest] for a in (self._points, self._across, self._down))
        at = self._starts[:, nearest] + _solve(across, down, wanted - point)
        found, miss = np.full(at.shape, np.nan), np.full(len(nearest), np.inf)
        normal = np.cross(across, down, axis=0)
        normal /= _dot(normal, normal)
        active = np.flatnonzero(self._is_near(at) & (_dot(point, wanted) > 0.5))
        for _ in range(STEPS):
            if not active.size:
                break
            here = at[:, active]
            point, own_across, own_down = self._patch(here)
            offset = wanted[:, active] - point
            smooth = _solve(across[:, active], down[:, active], offset)
            stretch = _dot(np.cross(own_across, own_down, axis=0), normal[:, active])
            sound = stretch > 0.25
            step = np.where(sound, _solve(own_across, own_down, offset), smooth)
            settled = np.abs(step).max(axis=0) < SETTLED
            distance = np.where(settled, 0, np.hypot(*smooth))
            better = distance < miss[active]
            found[:, active[better]] = np.where(settled, here + step, here)[:, better]
            miss[active[better]] = distance[better]
            at[:, active] = here + step
            active = active[~settled & self._is_near(at[:, active])]
        return np.where(miss < 2, found, np.nan)

    def _patch(self, at: Floats) -> tuple[Floats, Floats, Floats]:
        """The point at a position on the lattice, and its change per column and per row."""
        first = np.clip(np.floor(at), 0, np.maximum(self._last - 1, 0)).astype(np.intp)
        (col, row), (next_col, next_row), (u, v) = (
            first,
            np.minimum(first + 1, self._last),
            at - first,
        )
        corner = self._at(col, row)
        across, down = self._at(next_col, row) - corner, self._at(col, next_row) - corner
        twist = self._at(next_col, next_row) - corner - across - down
        return corner + u * (across + v * twist) + v * down, across + v * twist, down + u * twist
