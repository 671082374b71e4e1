"""Chooses the grid of a product, from its bands, its recipe and the user's settings."""

import math
from collections.abc import Iterable

import numpy as np

from tilestream.geometry import grids
from tilestream.geometry.footprint import enclosing_box, lattice_boxes
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid
from tilestream.model.recipe import Recipe
from tilestream.model.scene import Band, Scene
from tilestream.model.setting import InMemory, Setting, Settings, Word, unwrap
from tilestream.model.swath import Geometry
from tilestream.plan.resolve.rectify import Rectification, rectify
from tilestream.plan.resolve.settings import AncillaryData, as_number, role_named

NEW_GRID_SETTINGS = ("crs", "resolution", "bounds")
GRID_SETTINGS = ("grid", *NEW_GRID_SETTINGS, "resampling", "control_points")
MUCH_FINER = 1.5  # the ratio of pixel sizes beyond which one grid counts as finer than another


class GridGuess:
    """The product's grid as far as it is known, while the graph is still being built.

    The true grid depends on the bands that the steps read, and a step may depend on the grid.
    Whatever needs it calls `consult`, so that `was_consulted` tells whether a wrong guess matters.
    """

    def __init__(self, grid: Geometry) -> None:
        self._grid = grid
        self.was_consulted = False

    def consult(self) -> Geometry:
        """Return the grid, and note that something now depends on it."""
        self.was_consulted = True
        return self._grid


def coarsest(bands: Iterable[Band]) -> Geometry:
    """Return the bands' grid with the largest pixels; of equals, the one with most pixels."""
    distinct = list(dict.fromkeys(band.grid for band in bands))
    if len(distinct) == 1:
        return distinct[0]
    return max(distinct, key=lambda grid: (round(grid.pixel_size, 3), grid.window.size))


def is_much_finer(grid: Geometry, than: Geometry) -> bool:
    """Return whether a grid's pixels are clearly smaller than another's."""
    return MUCH_FINER * grid.pixel_size < than.pixel_size


class Placement:
    """Where a scene lies, and which grid its product has.

    `scene` is the scene to resolve the recipe on. If there are control points, its bands have been
    moved to where those put them, and `rectification` describes that.
    """

    def __init__(
        self, recipe: Recipe, scene: Scene, settings: Settings, ancillary: AncillaryData
    ) -> None:
        self._recipe = recipe
        self._settings = settings
        self._grids: dict[Geometry, Geometry] = {}
        self._crs = grids.checked_crs(unwrap(settings["crs"])) if "crs" in settings else None
        self._named_grid = _named_grid(recipe, scene, settings, ancillary)
        self._new_grid_settings = settings.keys() & NEW_GRID_SETTINGS
        if "grid" in settings and self._new_grid_settings:
            raise InputError(
                f"grid and {min(self._new_grid_settings)} both choose the product's grid; give one"
            )

        self.scene = scene
        self.rectification: Rectification | None = None
        if "control_points" in settings:
            self.rectification = rectify(scene, settings, ancillary, self._crs)
            self.scene = self.rectification.scene

    @property
    def resampling(self) -> str | None:
        """The method for the scene's own bands; None leaves it to the ratio of pixel sizes."""
        default = "cubic" if self.rectification else ""
        return str(self._settings.get("resampling", default)).strip().lower() or None

    def grid(self, of_bands: Geometry) -> Geometry:
        """Return the product's grid, given the one that it would have from its bands alone."""
        if of_bands not in self._grids:
            self._grids[of_bands] = self._grid_from(self._named_grid or of_bands)
        return self._grids[of_bands]

    def _grid_from(self, base: Geometry) -> Geometry:
        """Apply the settings `crs`, `resolution` and `bounds` to a grid."""
        # A fitted grid is slightly rotated, so its product needs a new one with north up.
        is_rotated = self.rectification is not None and not self._named_grid
        if not (is_rotated or self._new_grid_settings):
            return base
        crs = self._crs or base.crs
        if base.crs is None or crs is None:
            raise InputError(f"{self.scene.id} has no CRS, so it cannot be put on another grid")

        resolution = self._resolution(base, crs, is_rotated)
        if "bounds" in self._settings:
            return grids.grid_from_bounds(crs, resolution, _bounds(self._settings["bounds"]))
        # Only the resolution changes, so the grid keeps its corner.
        if isinstance(base, Grid) and not (is_rotated or self._crs):
            return _rescaled(base, resolution)
        return grids.snapped_grid(crs, resolution, enclosing_box([lattice_boxes(base, crs)], crs))

    def _resolution(self, base: Geometry, crs: str, is_rotated: bool) -> float:
        """Return the side of the product's pixels, in the units of `crs`."""
        if "resolution" in self._settings:
            # What is not a number becomes 0, which is refused below.
            resolution = as_number("resolution", self._settings["resolution"], units=None) or 0.0
        else:
            metres = float(f"{base.pixel_size:.6g}")  # without the noise of rounding errors
            if is_rotated and self._recipe.rectified_resolution:
                metres = self._recipe.rectified_resolution
            metres_per_unit = Grid(crs, (1, 0, 0, 0, 1, 0), (1, 1)).pixel_size
            resolution = metres / metres_per_unit
        resolution = grids.checked_resolution(resolution, crs)
        grids.check_scale(crs, resolution, base.pixel_size)
        return resolution


def _named_grid(
    recipe: Recipe, scene: Scene, settings: Settings, ancillary: AncillaryData
) -> Geometry | None:
    """Return the grid that the user or the recipe names with `grid`, if either does.

    It is that of one of the scene's bands, or the finest of another scene or raster.
    """
    setting = settings.get("grid")
    if setting is None and recipe.grid:
        setting = Word(recipe.grid)
    if setting is None or unwrap(setting) is None:
        return None
    role = role_named(setting, scene)
    if role:
        return scene.bands[role].grid

    name = "" if isinstance(setting, InMemory) else str(setting).lower()
    if name in recipe.scenes:  # it names the setting of one of the recipe's other scenes
        if name not in settings:
            raise InputError(f"give {name} with --set ({recipe.scenes[name]})")
        setting = settings[name]
    bands = ancillary.scene(name or "grid", setting).bands
    if not bands:
        raise InputError(f"grid={setting} has no band that can be read")
    return min((band.grid for band in bands.values()), key=lambda grid: grid.pixel_size)


def _bounds(setting: Setting) -> list[float]:
    """Read the edges in a setting. One that is no number becomes 0; the grid checks them later."""
    edges = np.ravel(setting.value) if isinstance(setting, InMemory) else str(setting).split(",")
    return [as_number("bounds", edge, units=None) or 0.0 for edge in edges]


def _rescaled(grid: Grid, resolution: float) -> Grid:
    """Return a grid with other pixels and the same corner, so that blocks of pixels start there."""
    x_per_column, x_per_row, x, y_per_column, y_per_row, y = grid.transform
    across = resolution / math.hypot(x_per_column, y_per_column)
    down = resolution / math.hypot(x_per_row, y_per_row)
    transform = (
        x_per_column * across,
        x_per_row * down,
        x,
        y_per_column * across,
        y_per_row * down,
        y,
    )
    old_height, old_width = grid.shape
    height = max(math.ceil(old_height / down - grids.ROUNDING), 1)
    width = max(math.ceil(old_width / across - grids.ROUNDING), 1)
    return Grid(grid.crs, transform, (height, width))
