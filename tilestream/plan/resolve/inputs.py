"""The leaves of a graph: settings, the scene's bands and flags, other scenes, and stations."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from tilestream.geometry import grid_metrics
from tilestream.kernels.declarations import Parameter, Table
from tilestream.kernels.registry import Registry
from tilestream.kernels.signature import read_signature
from tilestream.model.dates import day_number, day_of
from tilestream.model.errors import InputError, NotInSceneError, listed, unknown
from tilestream.model.quality import CORE_FLAGS, QualityLayout, Rule, load_layout
from tilestream.model.recipe import RecipeInput
from tilestream.model.scene import OPTICAL, Band, Scene, SunCorrectedRaster
from tilestream.model.setting import InMemory, Setting, unwrap
from tilestream.model.swath import Geometry
from tilestream.plan.graph import (
    Call,
    Constant,
    Node,
    Position,
    QaMask,
    Read,
    ReliefDisplacement,
    Result,
)
from tilestream.plan.resampling import find_resamplers
from tilestream.plan.resolve.arguments import ArgumentSpec
from tilestream.plan.resolve.output_grid import GridGuess, Placement
from tilestream.plan.resolve.rectify import HEIGHTS
from tilestream.plan.resolve.settings import (
    MAX_NODATA_VALUES,
    AncillaryData,
    as_number,
    check_range,
    convert,
    is_dated,
    role_named,
)
from tilestream.plan.resolve.steps import BoundRecipe

DAY = "scene_day"
POSITIONS = {"grid_row": Position("row"), "grid_column": Position("column")}
# What any recipe may take of the scene's date and of the product's grid.
FACTS = (DAY, *POSITIONS, *grid_metrics.NAMES)
# How a product's `quality` masks it, where it serves as another scene.
_QUALITY_RULES = tuple(
    Rule(flag, first=CORE_FLAGS.index(flag), width=1, low=1, high=1)
    for flag in ("fill", "cloud", "shadow")
)
# Units whose usual alternative can give values in the same range, so that no sample tells.
AMBIGUOUS_UNITS = {"g/cm2": "kg/m2"}


class Inputs:
    """Makes the nodes of all that is supplied rather than computed.

    Attributes
    ----------
    scene_bands
        Those of the scene's own bands that have been asked for, which decide the product's grid.
    used_settings
        The names of the settings that have been asked for.
    dem
        The node of the setting `dem`, if the scene is rectified with it; otherwise None.
    """

    def __init__(
        self,
        bound: BoundRecipe,
        placement: Placement,
        guess: GridGuess,
        registry: Registry,
        ancillary: AncillaryData,
    ) -> None:
        self.scene_bands: list[Band] = []
        self.warnings: list[str] = []
        self.used_settings: set[str] = set()
        self.dem: Node | None = None
        self._bound = bound
        self._scene = bound.scene
        self._settings = bound.settings
        self._guess = guess
        self._registry = registry
        self._ancillary = ancillary
        self._resampling = placement.resampling
        self._qa_masks: dict[str, QaMask] = {}  # of other scenes
        self._single_rasters: set[str] = set()  # other scenes whose only raster has been taken
        self._suns: dict[tuple[str, Geometry], Read] = {}

        # Every band of the scene is read through the relief, but the DEM itself cannot be.
        self._relief: ReliefDisplacement | None = None
        rectification = placement.rectification
        if rectification and rectification.has_dem:
            declared = bound.inputs.get("dem") or RecipeInput(units="m", range=HEIGHTS)
            self.dem = self.setting("dem", declared, spec=None)
            if isinstance(self.dem, Read):
                self._relief = rectification.relief(self.dem, guess.consult())

    # Settings

    def setting(self, name: str, declared: RecipeInput, spec: ArgumentSpec | None) -> Node:
        """Return a setting as a list, a number, a band of the scene, stations or a raster.

        `declared` is what the recipe says of the value, and `spec` the argument that takes it.
        """
        setting = self._settings[name]
        self.used_settings.add(name)
        if isinstance(spec, Table):
            return _table(name, setting, spec)

        number = as_number(name, setting, declared.units or getattr(spec, "units", None))
        if number is not None:
            check_range(name, number, declared.range, declared.units)
            return Constant(number, declared.units)
        if isinstance(spec, Parameter):
            raise InputError(f"{name}={setting} is not a number")

        role = role_named(setting, self._scene)
        if role:
            return replace(self.band(role, role, declared), name=name)
        if self._ancillary.names_stations(setting):
            return self._stations(name, setting, declared)
        band = self._ancillary.raster(self._bound.user_name(name), setting)
        return replace(self._read(name, band, declared), shared=not is_dated(setting))

    def _stations(self, name: str, setting: Setting, declared: RecipeInput) -> Result:
        """Return the value of each pixel's nearest weather station, on the scene's day."""
        day = self._day()
        date = None if day is None else day_of(day)
        cells, candidates = self._ancillary.stations(
            name, setting, declared.units, declared.range, self._guess.consult(), date
        )
        kernel = self._registry["nearest_station"]
        read = Read(f"{name}_stations", cells, find_resamplers(self._registry, "nearest"))
        arguments: dict[str, tuple[Node, ...]] = {
            "cells": (read,),
            "candidates": (Constant.of(candidates),),
        }
        output = replace(
            kernel.outputs[0],
            units=declared.units,
            range=declared.range,
            description=declared.description,
        )
        return Result(Call(kernel, read_signature(kernel), arguments), output)

    # The scene's bands

    def band(self, name: str, role: str, declared: RecipeInput) -> Read:
        """Return the scene's band of this role, as the value `name`."""
        band = _usable_band(self._scene, role)
        self.scene_bands.append(band)
        resampling = declared.resampling or self._resampling
        read = self._read(name, band, declared.model_copy(update={"resampling": resampling}))
        return replace(read, is_scene_band=True, relief=self._relief, sun=self._sun(band))

    def _read(self, name: str, band: Band, declared: RecipeInput, role: str = "") -> Read:
        """Return a read of any raster, in the units and with the range that are declared."""
        is_optical = (role or name) in OPTICAL
        if band.units is None and declared.units in AMBIGUOUS_UNITS:
            other = AMBIGUOUS_UNITS[declared.units]
            self.warnings.append(
                f"{band.raster.name} states no units, so {name} is taken to be in "
                f"{declared.units}; if it is in {other}, as a reanalysis is, add ,units={other}"
            )
        band = convert(name, band, declared.units, declared.range, is_optical)
        resampling = find_resamplers(self._registry, declared.resampling)
        return Read(name, band, resampling, valid=declared.range, units=declared.units)

    def _sun(self, band: Band, other: str | None = None) -> Read | None:
        """Return the sun's elevation over a band, or None unless the band is sun-corrected.

        `other` is the setting that names the band's scene, or None for the scene itself. The
        bands of a scene share one read of the elevation, so that it is uploaded once.
        """
        if not isinstance(band.raster, SunCorrectedRaster):
            return None
        elevation = band.raster.elevation
        name = f"the sun over {other or 'the scene'}, from {elevation.name}"
        shared = other is not None and not is_dated(self._settings[other])
        read = Read(name, Band(elevation, band.grid), resampling=None, shared=shared)
        return self._suns.setdefault((name, band.grid), read)

    # The scene's flags

    def qa(self) -> QaMask | None:
        """Return the scene's QA mask, if it has a QA band."""
        if "qa" not in self._bound.scene_variables:
            return None
        band = _usable_band(self._scene, "qa")
        rules = self._own_layout("qa", band).rules
        return QaMask(replace(self._read_bits("qa", band), relief=self._relief), rules)

    def field(self, name: str) -> Read | None:
        """Return a field of a band of flags, such as `qa_cloud_state`; None for another name."""
        # The longest role goes first, since one role may begin with another.
        for role in sorted(self._scene.bands, key=len, reverse=True):
            band = self._scene.bands[role]
            holds_flags = bool(band.flag_scheme) or role == "qa"
            if not (holds_flags and name.startswith(f"{role}_")):
                continue
            field = name.removeprefix(f"{role}_")
            fields = self._own_layout(role, band).fields
            if field not in fields:
                raise unknown(f"field of {role}", field, fields)
            if role != "qa":  # the QA band has no say in the product's grid
                self.scene_bands.append(band)
            return replace(self._read_bits(name, band), bits=fields[field], relief=self._relief)
        return None

    def _own_layout(self, role: str, band: Band) -> QualityLayout:
        """Return the layout of a band of the scene. For `qa`, the user may name another."""
        if role == "qa" and "flag_scheme" in self._settings:
            return _layout(band, unwrap(self._settings["flag_scheme"]))
        return _layout(band)

    def _read_bits(self, name: str, band: Band) -> Read:
        """Return a read of a band's flags as they are stored."""
        # Zero is a set of flags like any other, whatever the file says of it.
        nodata = tuple(value for value in band.stored_nodata if value != 0)
        bits = replace(band, scale=1.0, offset=0.0, nodata=nodata[:MAX_NODATA_VALUES])
        return Read(name, bits, find_resamplers(self._registry, "nearest"))

    # Facts: the scene's constants and date, and the measures of the product's grid

    def fact(self, name: str) -> Node | None:
        """Return one of the scene's constants or of FACTS; None if it has none of this name."""
        if name in self._scene.constants:
            return Constant(self._scene.constants[name])
        if name == DAY:
            day = self._day()
            return None if day is None else Constant(day)
        if name in grid_metrics.NAMES and name in self._grid_metrics:
            return Constant(self._grid_metrics[name])
        return POSITIONS.get(name)

    def _day(self) -> float | None:
        """Return the scene's date in days since 1970, if it has one."""
        if DAY in self._scene.constants:
            return self._scene.constants[DAY]
        if not self._scene.datetime:
            return None
        return float(day_number("the scene's datetime", self._scene.datetime))

    @cached_property
    def _grid_metrics(self) -> dict[str, float]:
        return grid_metrics.grid_metrics(self._guess.consult())

    # Other scenes

    def of_other_scene(self, name: str) -> Node | None:
        """Return a value of one of the recipe's other `scenes`; None if `name` is not one.

        `OTHER_ROLE` is a band of the scene that the setting `OTHER` names, and `OTHER_day` its
        date. A number in place of a scene stands for all of its bands.
        """
        descriptions = self._bound.recipe.scenes
        prefixes = [other for other in descriptions if name.startswith(f"{other}_")]
        if not prefixes:
            return None
        other = max(prefixes, key=len)
        if other not in self._settings:
            raise InputError(f"give {other} with --set ({descriptions[other]})")
        setting = self._settings[other]
        self.used_settings.add(other)

        role = name.removeprefix(f"{other}_")
        if role == "day":
            scene = self._ancillary.scene(other, setting)
            if not scene.datetime:
                raise InputError(f"{scene.id} has no date; give it with --set {name}=YYYY-MM-DD")
            return Constant.of(day_number(f"the datetime of {scene.id}", scene.datetime))
        number = as_number(other, setting, units="1")
        if number is not None:
            return Constant(number)
        return self._band_of_other_scene(name, other, role)

    def _band_of_other_scene(self, name: str, other: str, role: str) -> Read:
        """Return a band of another scene, masked by that scene's own flags."""
        setting = self._settings[other]
        scene = self._ancillary.scene(other, setting)
        needs_surface = "surface_reflectance" in (*self._scene.constants, *self._bound.inputs)
        band_name = _matching_band(other, scene, role, needs_surface)
        if not band_name:  # the scene is a single raster, which can stand for only one band
            if other in self._single_rasters:
                raise InputError(f"{other}: {scene.id} is one raster, but several bands are needed")
            self._single_rasters.add(other)

        declared = RecipeInput(units="1" if role in OPTICAL else None)
        read = self._read(name, _usable_band(scene, band_name), declared, role)
        shared = not is_dated(setting)
        qa_mask = self._qa_of_other_scene(other, scene, shared)
        return replace(read, shared=shared, qa_mask=qa_mask, sun=self._sun(read.band, other))

    def _qa_of_other_scene(self, other: str, scene: Scene, shared: bool) -> QaMask | None:
        """Return the one mask that all the bands of another scene share, if it has flags."""
        quality = scene.bands.get("quality") if scene.kind == "product" else None
        band = quality or scene.bands.get("qa")
        if not band:
            return None
        read = replace(self._read_bits(f"{other}_qa", band), shared=shared)
        rules = _QUALITY_RULES if quality else _layout(band).rules
        return self._qa_masks.setdefault(other, QaMask(read, rules))


def _table(name: str, setting: Setting, spec: Table) -> Constant:
    """Return a setting as a list of numbers, which the kernel may load from a word or a file."""
    items: Sequence[object]
    if isinstance(setting, InMemory):
        items = setting.value if isinstance(setting.value, Sequence) else ()
    elif spec.load:
        return Constant.of(spec.load(str(setting)))
    else:
        items = str(setting).split(",")
    numbers = [as_number(name, item, units=None) for item in items]
    if not numbers or None in numbers:
        raise InputError(f"{name}={setting} is not a list of numbers")
    return Constant.of(numbers)


def _layout(band: Band, scheme: object = None) -> QualityLayout:
    """Return the layout of a band of flags: that of `scheme`, or else the one that it states."""
    scheme = scheme or band.flag_scheme
    if not scheme:
        raise InputError(
            f"the QA band {band.raster.name} needs a flag_scheme, as an attribute or as in "
            "--band qa=FILE,flag_scheme=landsat-c2"
        )
    return load_layout(str(scheme))


def _matching_band(other: str, scene: Scene, role: str, needs_surface: bool) -> str:
    """Return the name of another scene's band for a role; "" if that scene is a single raster.

    Reflectance that is corrected for the atmosphere is only compared with its like.
    """
    names = [*scene.bands, *scene.unusable]
    prefixes = ("reflectance_", "", "toa_") if needs_surface else ("toa_", "", "reflectance_")
    matches = _bands_for_role(names, role, prefixes)
    if len(matches) != 1:
        raise InputError(f"{other}: {scene.id} has no one {role} band among {listed(names)}")
    (band,) = matches

    needed = "surface" if needs_surface else "top-of-atmosphere"
    actual = _reflectance_level(scene, band)
    if role in OPTICAL and actual not in (None, needed):
        raise InputError(
            f"{other}: {band} of {scene.id} is {actual} reflectance, but "
            f"{needed} reflectance is needed; give a product with {prefixes[0]}{role}"
        )
    return band


def _bands_for_role(names: Sequence[str], role: str, prefixes: Sequence[str]) -> list[str]:
    """Return the names that fit a role best, trying the prefixes in their order.

    A product names its bands for what they hold, as `toa_blue`, and a mosaic for how they were
    reduced, as `blue_min`. The minimum is preferred to other reducers.
    """
    for prefix in prefixes:
        matches = [name for name in names if name.removesuffix("_min") == prefix + role]
        if matches:
            return matches
    reduced = [name for name in names if name.startswith(f"{role}_")]
    reduced = [name for name in reduced if not name.endswith("_count")]
    return reduced or [name for name in names if name == ""]


def _reflectance_level(scene: Scene, band: str) -> str | None:
    """Return "surface" or "top-of-atmosphere" for a band; None if the scene does not say."""
    if band.startswith("reflectance_"):
        return "surface"
    if band.startswith("toa_"):
        return "top-of-atmosphere"
    if scene.kind in ("product", "mosaic"):
        return None
    if "surface_reflectance" in scene.constants:
        return "surface"
    return "top-of-atmosphere" if "sun_elevation" in scene.constants else None


def _usable_band(scene: Scene, role: str) -> Band:
    """Return a scene's band, or raise the reason why its reader could not offer it."""
    if role in scene.unusable:
        error = NotInSceneError if role in scene.omitted else InputError
        raise error(scene.unusable[role])
    return scene.bands[role]
