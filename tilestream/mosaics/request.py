"""What a call asks for, and whether an existing mosaic agrees with it."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from numbers import Real
from pathlib import Path
from typing import Any, cast, get_args

from tilestream.geometry import grids
from tilestream.io.readers.open_raster import exists
from tilestream.io.settings import parse_setting
from tilestream.io.storage.locations import is_url, normalise, redact
from tilestream.model.dates import parse_time
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, parse_crs, same_crs
from tilestream.model.recipe import RECIPE_FOLDER, Recipe, load_recipe, recipe_path
from tilestream.model.setting import FileRef
from tilestream.mosaics.storage.calendar import Calendar, parse_period
from tilestream.mosaics.storage.records import MosaicSpec, ObservationPolicy, ProcessingSpec
from tilestream.products.run import names

READING = ("sensor", "bands")
FIXED = ("crs", "resolution", "bounds", "zarr_format")  # the options that no rebuild can change
COMPOSITING = ("reduce", "period", "start")  # those that observations do not depend on


class ConflictError(InputError):
    """A call names another design than the mosaic has."""


def absolute(source: Any) -> str:
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"a mosaic records this input, so it must be a path or a URL, not a "
            f"{type(source).__name__}; save it first"
        )
    location = normalise(source)
    return location.rstrip("/") if is_url(location) else os.path.abspath(location)  # noqa: PTH100


def portable(name: str, value: Any) -> Any:
    """A setting as it can be used again from another folder, and be compared."""
    if isinstance(value, list | tuple):
        return [portable(name, item) for item in value]
    if isinstance(value, Real):
        return float(value)
    setting = parse_setting(name, value if isinstance(value, str) else absolute(value))
    if isinstance(setting, FileRef):
        # A file with options stays as it was written, since stored mosaics have it so and the same
        # call must still match them. So does one that is not there: it may be a part of a CRS.
        is_there = setting.is_dated or exists(setting.location)
        return str(setting.absolute(Path.cwd()) if is_there and not setting.options else setting)
    with suppress(ValueError):
        if math.isfinite(float(value)):
            return float(value)
    return value


def recorded(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {k: redact(v) if isinstance(v, str) else v for k, v in sorted(settings.items())}


def dump(recipe: Recipe) -> dict[str, Any]:
    """A recipe as a mosaic records it."""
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
    observations: str | None = None
    rebuild: bool = False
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

    @property
    def policy(self) -> ObservationPolicy | None:
        """What to do with the observations of new scenes."""
        if self.observations is None:
            return None
        for policy in get_args(ObservationPolicy):
            if str(self.observations).strip().lower() == policy:
                return cast(ObservationPolicy, policy)
        raise InputError(f"observations={self.observations} is not keep or drop")

    def method(self) -> ProcessingSpec:
        """For a new mosaic."""
        return ProcessingSpec.model_construct(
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
        return (
            crs,
            resolution,
            None if bounds is None else grids.grid_from_bounds(crs, resolution, bounds),
        )

    def calendar(self, period: str) -> Calendar | None:
        if self.start is None:
            return None
        return Calendar.around(period, parse_time("start", self.start).date())

    def conflicts(self, design: MosaicSpec) -> dict[str, str]:
        """What the mosaic has, by option, wherever the call says something else."""
        asked, options = self.method(), self.options
        outputs = [v.name for v in design.variables if v.stored and v.kind != "flags"]
        wanted = set(names("outputs", options.get("outputs", outputs))) - {"quality"}
        settings = " ".join(f"{name}={value}" for name, value in design.settings.items())
        period = design.period if self.period is None else asked.period

        found = {}
        if not self._has_recipe(asked, design):
            found["recipe"] = f"the recipe {design.recipe['name']} as it was then"
        if asked.settings and asked.settings != design.settings:
            found["settings"] = f"the settings {settings or '(none)'}"
        if wanted != set(outputs):
            found["outputs"] = f"the outputs {','.join(outputs)}"
        if options.get("dtype") not in (None, design.dtype):
            found["dtype"] = f"dtype {design.dtype}"
        if asked.resampling not in (None, design.resampling):
            found["resampling"] = f"resampling {design.resampling or 'by default'}"
        if self.reduce is not None and asked.reduce != design.reduce:
            found["reduce"] = f"the reducers {','.join(design.reduce)}"
        if period != design.period:
            found["period"] = f"the period {design.period}"
        if self.calendar(design.period) not in (None, design.calendar):
            found["start"] = f"the start {design.start}"
        return found | self._grid_conflicts(design)

    def _has_recipe(self, asked: ProcessingSpec, design: MosaicSpec) -> bool:
        formulas = design.recipe.get("expressions", {})
        for name, text in self.options.get("expressions", {}).items():
            if formulas.get(name.strip().lower()) != text:
                return False
        recipe = str(self.options.get("recipe", ""))
        if not recipe:
            return True
        if (
            recipe_path(recipe).parent == RECIPE_FOLDER
        ):  # it may have grown; the mosaic keeps its own copy
            return bool(asked.recipe["name"] == design.recipe["name"])
        return json.dumps(asked.recipe) == json.dumps(design.recipe)

    def _grid_conflicts(self, design: MosaicSpec) -> dict[str, str]:
        grid = design.grid
        size, _, west, _, _, north = grid.transform
        found = {}
        if self.crs is not None and not same_crs(grids.checked_crs(self.crs), design.crs):
            found["crs"] = f"the CRS {parse_crs(design.crs).name}"
        if self.resolution not in (None, size):
            found["resolution"] = f"the resolution {size:g}"
        asked = (
            grid
            if self.bounds is None or found
            else grids.grid_from_bounds(design.crs, size, self.bounds)
        )
        if not asked.coincides(grid):
            bounds = west, north - size * grid.shape[0], west + size * grid.shape[1], north
            found["bounds"] = f"the bounds {','.join(f'{edge:.10g}' for edge in bounds)}"
        if self.zarr_format not in (None, design.zarr_format):
            found["zarr_format"] = f"Zarr v{design.zarr_format}"
        return found
