"""What a call asks for, and whether an existing mosaic agrees with it."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from numbers import Real
from pathlib import Path
from typing import Any

from tilestream.geometry import grids
from tilestream.io.locations import is_url, normalise, shown
from tilestream.io.rasters import split_options
from tilestream.jobs import names
from tilestream.model.dates import DATE_FIELD, parse_time
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, parse_crs, same_crs
from tilestream.model.recipe import FOLDER, Recipe, load_recipe, recipe_path
from tilestream.mosaics.calendar import Calendar, parse_period
from tilestream.mosaics.catalog import Design, Method

READING = ("sensor", "bands")


def absolute(source: Any) -> str:
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"a mosaic reads its inputs again at each update, so each must be a path or a URL, "
            f"not a {type(source).__name__}; save it first"
        )
    location = normalise(source)
    return location.rstrip("/") if is_url(location) else os.path.abspath(location)  # noqa: PTH100


def portable(name: str, value: Any) -> Any:
    """A setting as it can be used again from another folder, and be compared."""
    if isinstance(value, list | tuple):
        return [portable(name, item) for item in value]
    if isinstance(value, Real):
        return float(value)
    path, options = split_options(name, value if isinstance(value, str) else absolute(value))
    try:
        return float(path) if not options and abs(float(path)) < float("inf") else value
    except ValueError:
        is_local = not is_url(path) and bool({".", "/"} & set(path))
        is_file = is_local and (DATE_FIELD.search(path) or Path(normalise(path)).exists())
        return ",".join([absolute(path) if is_file else path, *map("=".join, options.items())])


def recorded(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {k: shown(v) if isinstance(v, str) else v for k, v in sorted(settings.items())}


def dump(recipe: Recipe) -> dict[str, Any]:
    return recipe.model_dump(mode="json", exclude_defaults=True)


@dataclass(frozen=True, kw_only=True)
class Request:
    """None stands for what the mosaic has, or for the default of a new one."""

    crs: Any = None
    resolution: float | None = None
    bounds: Sequence[float] | None = None
    start: str | date | None = None
    period: str | int | None = None
    reduce: Sequence[str] | str | None = None
    resampling: str | None = None
    zarr_format: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)  # those of a run

    @property
    def settings(self) -> dict[str, Any]:
        given = self.options.get("settings", {})
        return {name.strip().lower(): portable(name, value) for name, value in given.items()}

    @property
    def reading(self) -> dict[str, Any]:
        sensor, bands = (self.options.get(key) for key in READING)
        found = {"sensor": portable("sensor", sensor)} if sensor else {}
        return found | ({"bands": {r: str(band) for r, band in bands.items()}} if bands else {})

    def method(self) -> Method:
        """For a new mosaic."""
        return Method.model_construct(
            recipe=dump(
                load_recipe(str(self.options.get("recipe", "lst")), self.options.get("expressions"))
            ),
            settings=recorded(self.settings),
            dtype=self.options.get("dtype", "packed"),
            resampling=self.resampling and self.resampling.strip().lower(),
            reduce=sorted(names("reduce", "mean" if self.reduce is None else self.reduce)),
            period=parse_period("all" if self.period is None else self.period),
        )

    def place(self) -> tuple[str, float, Grid | None]:
        """The CRS and resolution of a new mosaic, and its grid if the bounds are given."""
        if self.crs is None or self.resolution is None:
            raise InputError("a new mosaic needs --crs and --resolution")
        crs = grids.checked_crs(self.crs)
        resolution = grids.checked_resolution(self.resolution, crs)
        bounds = self.bounds
        return crs, resolution, None if bounds is None else grids.within(crs, resolution, bounds)

    def calendar(self, period: str) -> Calendar | None:
        if self.start is None:
            return None
        return Calendar.around(period, parse_time("start", self.start).date())

    def conflicts(self, design: Design) -> list[str]:
        """What the mosaic has, wherever the call says something else."""
        asked, options, grid = self.method(), self.options, design.grid
        (size, _, west, _, _, north), (height, width) = grid.transform, grid.shape
        outputs = [v.name for v in design.variables if v.stored and v.kind != "flags"]
        recipe = str(options.get("recipe", ""))
        # A built-in recipe may have grown since; the mosaic keeps its own copy.
        same_recipe = not recipe or (
            asked.recipe["name"] == design.recipe["name"]
            if recipe_path(recipe).parent == FOLDER
            else json.dumps(asked.recipe) == json.dumps(design.recipe)
        )
        formulas = design.recipe.get("expressions", {})
        same_recipe &= all(
            formulas.get(name.strip().lower()) == text
            for name, text in options.get("expressions", {}).items()
        )
        same_crs_ = self.crs is None or same_crs(grids.checked_crs(self.crs), design.crs)
        same_size = self.resolution in (None, size)
        same_bounds = (
            self.bounds is None
            or not (same_crs_ and same_size)
            or grids.within(design.crs, size, self.bounds).coincides(grid)
        )
        bounds = west, north - size * height, west + size * width, north
        wanted = {*names("outputs", options.get("outputs", outputs))} - {"quality"}
        settings = " ".join(f"{name}={value}" for name, value in design.settings.items())
        agreed = {
            f"the recipe {design.recipe['name']} as it was then": same_recipe,
            f"the settings {settings or '(none)'}": not asked.settings
            or asked.settings == design.settings,
            f"the outputs {','.join(outputs)}": wanted == {*outputs},
            f"dtype {design.dtype}": options.get("dtype") in (None, design.dtype),
            f"resampling {design.resampling or 'by default'}": asked.resampling
            in (None, design.resampling),
            f"the reducers {','.join(design.reduce)}": self.reduce is None
            or asked.reduce == design.reduce,
            f"the period {design.period}": self.period is None or asked.period == design.period,
            f"the start {design.start}": self.calendar(design.period) in (None, design.calendar),
            f"the CRS {parse_crs(design.crs).name}": same_crs_,
            f"the resolution {size:g}": same_size,
            f"the bounds {','.join(f'{edge:.10g}' for edge in bounds)}": same_bounds,
            f"Zarr v{design.zarr_format}": self.zarr_format in (None, design.zarr_format),
        }
        return [what for what, agrees in agreed.items() if not agrees]
