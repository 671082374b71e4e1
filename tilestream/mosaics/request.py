"""A request is what one call asks for. It can be compared with what an existing mosaic has."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, Self, cast, get_args

from tilestream.geometry import grids
from tilestream.io.readers.rasters.open_raster import exists
from tilestream.io.settings import parse_setting
from tilestream.io.storage.locations import is_url, normalise, redact
from tilestream.io.storage.patterns import matches_any
from tilestream.model.dates import parse_time
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, parse_crs, same_crs
from tilestream.model.recipe import RECIPE_FOLDER, Recipe, load_recipe, recipe_path
from tilestream.model.setting import FileRef, has_path_marks
from tilestream.mosaics.storage.calendar import Calendar, parse_period
from tilestream.mosaics.storage.records import MosaicSpec, ObservationPolicy, ProcessingSpec
from tilestream.products.run import name_list

READER_OPTIONS = ("sensor", "bands")  # these say how to read a scene; each scene has its own
FIXED_OPTIONS = {"crs", "resolution", "bounds", "zarr_format"}  # no rebuild can change these
COMPOSITING_OPTIONS = {"reduce", "period", "start"}  # observations do not depend on these


class ConflictError(InputError):
    """The error for a call whose options differ from those that the mosaic was made with."""


class GridRequest(NamedTuple):
    """What a call says of a new mosaic's grid. `grid` is None unless it gives the bounds."""

    crs: str
    resolution: float
    grid: Grid | None


def absolute_location(location: Any) -> str:
    """Return an absolute path, or a URL without a final slash. Refuse any other object."""
    if not isinstance(location, str | os.PathLike):
        raise InputError(
            f"a mosaic records this input, so it must be a path or a URL, not a "
            f"{type(location).__name__}; save it first"
        )
    text = normalise(location)
    if is_url(text):
        return text.rstrip("/")
    return os.path.abspath(text)  # noqa: PTH100


def portable(name: str, value: Any, *, legacy: bool = False) -> Any:
    """Return a setting in a form that can be compared, and used again from another folder.

    A number becomes a float, and the path of a file becomes absolute. With `legacy`, a file that
    has options, such as `w.tif,units=mm`, stays as it is written: older mosaics record it so.
    """
    if isinstance(value, list | tuple):
        return [portable(name, item, legacy=legacy) for item in value]
    if isinstance(value, Real):
        return float(value)
    text = value if isinstance(value, str) else absolute_location(value)
    setting = parse_setting(name, text)
    if isinstance(setting, FileRef):
        return str(setting) if legacy and setting.options else _portable_file(setting)
    with suppress(ValueError):  # text that is not a number stays as it is
        number = float(value)
        if math.isfinite(number):
            return number
    return value


def _portable_file(file: FileRef) -> str:
    """Return the text of a setting that names a file, with an absolute path."""
    if not (file.is_dated or exists(file.location) or matches_any(file.location)):
        return str(file)  # it may only look like a file, as a part of a CRS does
    if not (file.is_dated or has_path_marks(file.location)):
        # `absolute` leaves a bare name alone, but that of `tcwv,units=mm` is known to be a file.
        file = replace(file, location=f"./{file.location}")
    return str(file.absolute(Path.cwd()))


def _without_credentials(value: Any) -> Any:
    """Return a portable setting as a mosaic records it."""
    return redact(value) if isinstance(value, str) else value


def dump_recipe(recipe: Recipe) -> dict[str, Any]:
    """Return a recipe as a mosaic records it."""
    return recipe.model_dump(mode="json", exclude_defaults=True)


@dataclass(frozen=True, kw_only=True)
class Request:
    """A call's arguments that say what the mosaic is to be. `tilestream.mosaic` explains each.

    None stands for what the mosaic has, or for the default of a new one. `options` has those
    options of a run that the call names, such as `recipe` and `settings`. `legacy_settings` names
    the settings that keep their older form (see `portable`), and is set by `adapted_to`.
    """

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
    options: Mapping[str, Any] = field(default_factory=dict)
    legacy_settings: frozenset[str] = frozenset()

    @property
    def settings(self) -> dict[str, Any]:
        """The call's settings in their portable form, by their names in lower case."""
        settings = {}
        for name, value in self.options.get("settings", {}).items():
            key = name.strip().lower()
            settings[key] = portable(name, value, legacy=key in self.legacy_settings)
        return settings

    @property
    def reading(self) -> dict[str, Any]:
        """The sensor and the bands that the call names, as each of its scenes records them."""
        reading = {}
        sensor = self.options.get("sensor")
        if sensor:
            reading["sensor"] = portable("sensor", sensor)
        bands = self.options.get("bands")
        if bands:
            reading["bands"] = {role: str(band) for role, band in bands.items()}
        return reading

    @property
    def policy(self) -> ObservationPolicy | None:
        """Whether to keep the observations of new scenes, or None if the call does not say."""
        if self.observations is None:
            return None
        policy = str(self.observations).strip().lower()
        if policy not in get_args(ObservationPolicy):
            raise InputError(f"observations={self.observations} is not keep or drop")
        return cast(ObservationPolicy, policy)

    def processing(self) -> ProcessingSpec:
        """Return the processing that the call asks for, with the defaults of a new mosaic."""
        recipe_name = str(self.options.get("recipe", "lst"))
        recipe = load_recipe(recipe_name, self.options.get("expressions"))
        settings = self.settings
        resampling = self.resampling
        if resampling:
            resampling = resampling.strip().lower()
        return ProcessingSpec.model_construct(
            recipe=dump_recipe(recipe),
            settings={name: _without_credentials(settings[name]) for name in sorted(settings)},
            dtype=self.options.get("dtype", "packed"),
            resampling=resampling,
            reduce=sorted(name_list("reduce", "mean" if self.reduce is None else self.reduce)),
            period=parse_period("all" if self.period is None else self.period),
        )

    def grid_request(self) -> GridRequest:
        """Check and return what the call says of a new mosaic's grid."""
        if self.crs is None or self.resolution is None:
            raise InputError("a new mosaic needs --crs and --resolution")
        crs = grids.checked_crs(self.crs)
        resolution = grids.checked_resolution(self.resolution, crs)
        if self.bounds is None:
            return GridRequest(crs, resolution, grid=None)
        return GridRequest(crs, resolution, grids.grid_from_bounds(crs, resolution, self.bounds))

    def calendar(self, period: str) -> Calendar | None:
        """Return the calendar with this period and the call's start, or None if it gives none."""
        if self.start is None:
            return None
        return Calendar.around(period, parse_time("start", self.start).date())

    # Comparing the call with an existing mosaic

    def adapted_to(self, spec: MosaicSpec) -> Self:
        """Return the request with its settings in the legacy form, where a mosaic records that.

        The text of a setting goes into each observation's provenance, and its path into each
        scene's identity. So an absolute path in its place would make them look stale or changed.
        """
        legacy_settings = set()
        for name, value in self.options.get("settings", {}).items():
            key = name.strip().lower()
            if _without_credentials(portable(name, value, legacy=True)) == spec.settings.get(key):
                legacy_settings.add(key)
        return replace(self, legacy_settings=frozenset(legacy_settings))

    def conflicts(self, spec: MosaicSpec) -> dict[str, str]:
        """Find the options in which the call differs from a mosaic. Those left out never differ.

        Return what the mosaic has for each, by the option's name, as a phrase for a message.
        """
        requested = self.processing()
        outputs = [
            variable.name
            for variable in spec.variables
            if variable.stored and variable.kind != "flags"
        ]
        requested_outputs = set(name_list("outputs", self.options.get("outputs", outputs)))

        conflicts = {}
        if not self._matches_recipe(requested.recipe, spec.recipe):
            conflicts["recipe"] = f"the recipe {spec.recipe['name']} as it was then"
        if requested.settings and requested.settings != spec.settings:
            settings = " ".join(f"{name}={value}" for name, value in spec.settings.items())
            conflicts["settings"] = f"the settings {settings or '(none)'}"
        if requested_outputs - {"quality"} != set(outputs):
            conflicts["outputs"] = f"the outputs {','.join(outputs)}"
        if self.options.get("dtype") not in (None, spec.dtype):
            conflicts["dtype"] = f"dtype {spec.dtype}"
        if requested.resampling not in (None, spec.resampling):
            conflicts["resampling"] = f"resampling {spec.resampling or 'by default'}"
        if self.reduce is not None and requested.reduce != spec.reduce:
            conflicts["reduce"] = f"the reducers {','.join(spec.reduce)}"
        if self.period is not None and requested.period != spec.period:
            conflicts["period"] = f"the period {spec.period}"
        if self.calendar(spec.period) not in (None, spec.calendar):
            conflicts["start"] = f"the start {spec.start}"
        return conflicts | self._fixed_conflicts(spec)

    def _matches_recipe(self, requested: Mapping[str, Any], recorded: Mapping[str, Any]) -> bool:
        """Return whether the mosaic has the recipe and expressions that the call names, if any."""
        recorded_formulas = recorded.get("expressions", {})
        for name, formula in self.options.get("expressions", {}).items():
            if recorded_formulas.get(name.strip().lower()) != formula:
                return False
        recipe_name = str(self.options.get("recipe", ""))
        if not recipe_name:
            return True
        is_built_in = recipe_path(recipe_name).parent == RECIPE_FOLDER
        if is_built_in:
            # Its name is enough: it may have grown since, and the mosaic keeps its own copy.
            return bool(requested["name"] == recorded["name"])
        return json.dumps(requested) == json.dumps(recorded)

    def _fixed_conflicts(self, spec: MosaicSpec) -> dict[str, str]:
        """Return the conflicts in the FIXED_OPTIONS, as `conflicts` does."""
        grid = spec.grid
        resolution, _, west, _, _, north = grid.transform
        conflicts = {}
        if self.crs is not None and not same_crs(grids.checked_crs(self.crs), spec.crs):
            conflicts["crs"] = f"the CRS {parse_crs(spec.crs).name}"
        if self.resolution not in (None, resolution):
            conflicts["resolution"] = f"the resolution {resolution:g}"

        # Bounds can be compared only in the same CRS and at the same resolution.
        if self.bounds is not None and not conflicts:
            requested_grid = grids.grid_from_bounds(spec.crs, resolution, self.bounds)
            if not requested_grid.coincides(grid):
                height, width = grid.shape
                bounds = (west, north - resolution * height, west + resolution * width, north)
                conflicts["bounds"] = f"the bounds {','.join(f'{edge:.10g}' for edge in bounds)}"

        if self.zarr_format not in (None, spec.zarr_format):
            conflicts["zarr_format"] = f"Zarr v{spec.zarr_format}"
        return conflicts
