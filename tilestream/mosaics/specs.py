"""This module makes a mosaic's spec, from what a call asks for and what its scenes give."""

import json
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

from tilestream.geometry import grids
from tilestream.geometry.footprint import enclosing_box
from tilestream.model.errors import SceneError
from tilestream.model.grid import Grid
from tilestream.model.recipe import RECIPE_FOLDER, load_recipe
from tilestream.mosaics.request import Request, dump_recipe
from tilestream.mosaics.scenes.sources import Sources
from tilestream.mosaics.scenes.survey import NewScene
from tilestream.mosaics.storage.calendar import Calendar
from tilestream.mosaics.storage.records import MosaicSpec, ProcessingSpec, digest

DEFAULT_ZARR_FORMAT = 3

# The digests of the built-in recipes as they were in format 1. A mosaic of that format does not
# record whether its recipe is a built-in one.
_FORMAT_1_RECIPE_DIGESTS = {
    "blocks": "edb01a0396c7b9a5",
    "emissivity": "7b3aa1a2f4408562",
    "fusion": "3abeafab6c7d9dfd",
    "indices": "41d8458a220f6cfa",
    "landsat-delivery": "86792daa9d9d1882",
    "landsat-standard": "e36e7bc62d1e87f0",
    "lst": "699c10df112a1bb7",
    "masks": "5850f1325867b36b",
    "tes": "ad6e766d7eb498d4",
}


def new_spec(request: Request, sources: Sources, scenes: Sequence[NewScene]) -> MosaicSpec:
    """Return the spec of a new mosaic.

    If the call leaves out the bounds or the start, they come from its scenes.
    """
    crs, resolution, grid = request.grid_request()
    grids.check_scale(crs, resolution, min(scene.pixel_size for scene in scenes))
    if grid is None:
        grid = _grid_around(scenes, crs, resolution)

    period = sources.processing.period
    times = [scene.record.datetime for scene in scenes if scene.record.datetime]
    calendar = request.calendar(period)
    if calendar is None:
        # Scenes without a date come this far only with the period `all`.
        calendar = default_calendar(period, min(times).date()) if times else Calendar(period, None)
    return make_spec(sources, grid, calendar.start, request.zarr_format or DEFAULT_ZARR_FORMAT)


def _grid_around(scenes: Sequence[NewScene], crs: str, resolution: float) -> Grid:
    """Return the grid that covers all these scenes, with its edges snapped to the resolution."""
    boxes = []
    for scene in scenes:
        if scene.boxes is None or len(scene.boxes) == 0:
            raise SceneError(scene.record.source, "no part of it has a place in that CRS")
        boxes.append(scene.boxes)
    return grids.snapped_grid(crs, resolution, enclosing_box(boxes, crs))


def default_calendar(period: str, earliest: date) -> Calendar:
    """Return the calendar of a mosaic without a chosen start, from the day of its first scene."""
    if period == "all":
        return Calendar("all", None)
    return Calendar.around(period, earliest)


def make_spec(sources: Sources, grid: Grid, start: date | None, zarr_format: int) -> MosaicSpec:
    """Return the spec of a mosaic on `grid` that has the processing and variables of `sources`."""
    fields = {name: getattr(sources.processing, name) for name in ProcessingSpec.model_fields}
    recipe = dump_recipe(sources.setup.recipe)  # which may have come from a product
    fields.update(
        recipe=recipe,
        start=start,
        crs=grid.crs,
        transform=grid.transform,
        shape=grid.shape,
        variables=list(sources.variables),
        zarr_format=zarr_format,
        quality=sources.quality,
        built_in=is_built_in_recipe(recipe),
    )
    return MosaicSpec.model_validate(fields)


def is_built_in_recipe(recipe: Mapping[str, Any]) -> bool:
    """Return whether a recorded recipe is a built-in one, and not an edited copy with its name."""
    name = recipe["name"]
    recipe_digest = _recipe_digest(recipe)
    if recipe_digest == _FORMAT_1_RECIPE_DIGESTS.get(name):
        return True
    built_in_names = {path.stem for path in RECIPE_FOLDER.glob("*.toml")}
    if name not in built_in_names:
        return False
    return recipe_digest == _recipe_digest(dump_recipe(load_recipe(name)))


def _recipe_digest(recipe: Mapping[str, Any]) -> str:
    """Return a digest of a recorded recipe, without the parts that `--expr` changes."""
    fixed = {key: value for key, value in recipe.items() if key not in ("expressions", "outputs")}
    return digest(json.dumps(fixed, sort_keys=True), 16)
