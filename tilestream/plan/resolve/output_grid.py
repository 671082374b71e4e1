"""Which grid a product has, and where the scene lies if control points say so."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from tilestream.geometry import control_points as control
from tilestream.geometry import grids
from tilestream.geometry.footprint import boxes, union
from tilestream.geometry.projection import transformer
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats, Grid, Window, same_crs
from tilestream.model.recipe import Recipe
from tilestream.model.scene import Band, Scene
from tilestream.model.setting import InMemory, Setting, Settings, literal, unwrap
from tilestream.model.swath import Geometry
from tilestream.plan.graph import Read, ReliefDisplacement
from tilestream.plan.resolve.settings import AncillaryData, as_number, role_named

SETTINGS = ("grid", "crs", "resolution", "bounds", "resampling", "control_points")
HEIGHTS = (-500, 9000)  # metres, unless the recipe gives `dem` a range
WORST_RESIDUAL, FARTHEST = 1, 1024  # pixels


def coarsest(bands: Iterable[Band]) -> Geometry:
    found = list(dict.fromkeys(band.grid for band in bands))
    if len(found) == 1:
        return found[0]
    return max(found, key=lambda grid: (round(grid.pixel_size, 3), grid.window.size))


class Placement:
    """`grid` is None unless the user or the recipe chooses one outright."""

    def __init__(
        self, recipe: Recipe, scene: Scene, settings: Settings, supplier: AncillaryData
    ) -> None:
        self.scene, self._recipe, self._settings = scene, recipe, settings
        self.record: dict[str, Any] = {}
        self.warnings: list[str] = []
        self._fit: control.Fit | None = None
        self._supplier, self._grids = supplier, dict[Geometry, Geometry]()
        self._crs = grids.checked_crs(unwrap(settings["crs"])) if "crs" in settings else None
        self._like = self._named(settings.get("grid", literal(recipe.grid)))
        if "grid" in settings and (both := settings.keys() & {"crs", "resolution", "bounds"}):
            raise InputError(f"grid and {min(both)} both choose the product's grid; give one")

    @property
    def resampling(self) -> str | None:
        """For the scene's own bands."""
        usual = "cubic" if self._fit else ""
        return str(self._settings.get("resampling", usual)).strip().lower() or None

    def _named(self, given: Setting) -> Geometry | None:
        if unwrap(given) is None:
            return None
        if role := role_named(given, self.scene):
            return self.scene.bands[role].grid
        name = "" if isinstance(given, InMemory) else str(given).lower()
        if name in self._recipe.scenes:
            if name not in self._settings:
                raise InputError(f"give {name} with --set ({self._recipe.scenes[name]})")
            given = self._settings[name]
        if not (bands := self._supplier.scene(name or "grid", given).bands).values():
            raise InputError(f"grid={given} has no band that can be read")
        return min((band.grid for band in bands.values()), key=lambda grid: grid.pixel_size)

    def grid(self, usual: Geometry) -> Geometry:
        """The product's, where it would otherwise be `usual`."""
        if usual not in self._grids:
            self._grids[usual] = self._grid(self._like or usual)
        return self._grids[usual]

    def _grid(self, like: Geometry) -> Geometry:
        settings, crs = self._settings, self._crs or like.crs
        turned = self._fit and not self._like
        if not (turned or settings.keys() & {"crs", "resolution", "bounds"}):
            return like
        if like.crs is None or crs is None:
            raise InputError(f"{self.scene.id} has no CRS, so it cannot be put on another grid")
        metres = (turned and self._recipe.rectified_resolution) or float(f"{like.pixel_size:.6g}")
        size = metres / Grid(crs, (1, 0, 0, 0, 1, 0), (1, 1)).pixel_size
        if "resolution" in settings:
            size = as_number("resolution", settings["resolution"], None) or 0.0
        grids.check_scale(crs, size := grids.checked_resolution(size, crs), like.pixel_size)
        if "bounds" in settings:
            edges = unwrap(settings["bounds"])
            edges = edges.split(",") if isinstance(edges, str) else np.ravel(edges)
            return grids.within(crs, size, [as_number("bounds", e, None) or 0.0 for e in edges])
        if isinstance(like, Grid) and not (turned or self._crs):  # blocks start at its corner
            a, b, c, d, e, f = like.transform
            across, down = size / math.hypot(a, d), size / math.hypot(b, e)
            height, width = (
                max(math.ceil(side / by - grids.ROUNDING), 1)
                for side, by in zip(like.shape, (down, across), strict=True)
            )
            return Grid(crs, (a * across, b * down, c, d * across, e * down, f), (height, width))
        return grids.around(crs, size, union([boxes(like, crs)], crs))

    def rectify(self, dem: Band | None) -> None:
        """Moves the scene's bands to where its control points put them."""
        points = self._supplier.control_points(self._settings["control_points"])
        nominal = next(iter(self.scene.bands.values())).grid
        others = (band.grid for band in self.scene.bands.values())
        if not isinstance(nominal, Grid) or not all(map(nominal.coincides, others)):
            raise InputError("control points need a scene whose bands are all on one grid")
        height, width = nominal.shape
        beyond = np.maximum(abs(points.column / width - 0.5), abs(points.row / height - 0.5)) > 0.5
        for label in np.compress(beyond, points.labels):
            raise InputError(
                f"{points.name}: {label} is outside the scene's {height} x {width} pixels"
            )
        crs, count = self._crs or nominal.crs, len(points.x)
        if dem:
            points = replace(points, z=_heights(points, dem, crs))
        why = "there is no dem" if not dem else ""
        if dem and (count < control.LEAST_FOR_HEIGHT or np.ptp(points.z) < control.LEAST_RELIEF):
            why = (
                f"that takes {control.LEAST_FOR_HEIGHT} points, {control.LEAST_RELIEF} m apart in z"
            )
        self._fit = fit = control.fit(points, crs, nominal.shape, with_height=not why)
        if not 0.5 < fit.grid.pixel_size / nominal.pixel_size < 2:
            raise InputError(
                f"{points.name} makes the pixels {fit.grid.pixel_size:.3g} m wide, not "
                f"{nominal.pixel_size:.3g}; are its x and y in the product's CRS?"
            )
        if np.linalg.det(_steps(fit.grid)) * np.linalg.det(_steps(nominal)) < 0:
            raise InputError(f"{points.name} mirrors the scene; are two of its columns swapped?")
        bands = {role: replace(band, grid=fit.grid) for role, band in self.scene.bands.items()}
        self.scene = replace(self.scene, bands=bands)

        errors = np.hypot(*fit.residuals)
        rms, worst = float(np.sqrt(np.mean(errors**2))), int(errors.argmax())
        listed = zip(points.labels, *fit.residuals.round(4).tolist(), strict=True)
        self.record["control_points"] = {
            "source": points.name,
            "transform": list(fit.grid.transform),
            "lean": None if fit.lean is None else fit.lean.tolist(),
            "rms": rms,
            "residuals": [{"point": name, "column": x, "row": y} for name, x, y in listed],
        }
        self.warnings += [f"relief is not corrected, since {why}"] * bool(why)
        if errors[worst] > WORST_RESIDUAL:
            off = f"{points.labels[worst]} is {errors[worst]:.2g} pixels off the fit"
            self.warnings.append(f"{points.name}: {off}; check it")

    def relief(self, dem: Read | None, grid: Geometry) -> ReliefDisplacement | None:
        if not (dem and self._fit and self._fit.lean is not None):
            return None
        fit, (a, b, c, d) = self._fit, self._fit.lean.tolist()
        assert grid.crs and fit.grid.crs
        height, width = grid.shape
        x, y = grid.locate(np.array([0, width, 0]) + 0.5, np.array([0, 0, height]) + 0.5)
        if not same_crs(grid.crs, fit.grid.crs):
            x, y = transformer(grid.crs, fit.grid.crs).transform(x, y)
        first, right, below = a + b * x + c * y
        most = max(*np.abs([first, right, below, right + below - first]), abs(d))
        reach = math.ceil(most * max(abs(end - fit.base) for end in dem.valid or HEIGHTS))
        if reach > FARTHEST:
            raise InputError(
                f"the control points make each metre of height move a pixel by {most:.2g}; add "
                "points on higher and lower ground, all over the scene"
            )
        return ReliefDisplacement(
            dem, fit.base, (first, (right - first) / width, (below - first) / height, d), reach
        )


def _steps(grid: Grid) -> Floats:
    return np.reshape(grid.transform, (2, 3))[:, :2]


def _heights(points: control.ControlPoints, dem: Band, crs: str | None) -> Floats:
    """The points' own, or else the DEM's, interpolated."""
    heights, x, y = points.z.copy(), points.x, points.y
    if not isinstance(dem.grid, Grid):
        raise InputError(f"the dem {dem.raster.name} must be on a grid")
    if crs and dem.grid.crs and not same_crs(crs, dem.grid.crs):
        x, y = transformer(crs, dem.grid.crs).transform(x, y)
    places = np.nan_to_num(dem.grid.position(x, y), nan=-9, posinf=-9, neginf=-9).T - 0.5
    for n in np.flatnonzero(np.isnan(heights)):
        col, row = places[n]
        cells = Window(math.floor(row), math.floor(col), 2, 2).overlap(dem.grid.window)
        if cells.size:
            down, across = (
                1 - abs(np.r_[s] - at) for s, at in zip(cells.slices, (row, col), strict=True)
            )
            weights = np.outer(down, across) + 1e-12
            around = dem.values(cells)
            around[(around < HEIGHTS[0]) | (around > HEIGHTS[1])] = np.nan  # untagged no-data
            heights[n] = np.average(around, weights=weights)
        if np.isnan(heights[n]):
            raise InputError(
                f"{points.name}: the dem has no height at {points.labels[n]}; add its z"
            )
    return heights
