"""Reads settings as numbers and lists, and checks values against what a recipe declares."""

import math
from collections.abc import Mapping
from datetime import date, datetime
from typing import Protocol

import numpy as np

from tilestream.geometry.control_points import ControlPoints
from tilestream.kernels.declarations import Span
from tilestream.model.dates import DATE_UNITS, day_number, parse_time
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats
from tilestream.model.scene import OPTICAL, Band, Scene, is_thermal
from tilestream.model.setting import (
    FileRef,
    InMemory,
    Number,
    Setting,
    Settings,
    Word,
    leading_number,
    literal,
)
from tilestream.model.swath import Geometry
from tilestream.model.units import RADIANCE, REMEDIES, conversion

FLOAT32_RANGE = (-3e38, 3e38)
PLAUSIBLE_REFLECTANCE = (-10, 10)
MAX_NODATA_VALUES = 2  # that the device compares a stored value with
# The share of a sample that may be out of range before a raster without units is refused. It is
# lower for quantities that are commonly given in other units.
TOLERATED_SHARE = 0.6
TOLERATED_SHARE_IF_CONFUSABLE = 1 / 3


class AncillaryData(Protocol):
    """What opens the rasters, scenes and tables of points that settings name.

    The planner cannot import the readers, so it is handed this. `name` is what messages call the
    setting.
    """

    def raster(self, name: str, setting: Setting) -> Band:
        """Open one raster."""

    def scene(self, name: str, setting: Setting) -> Scene:
        """Open another scene. A single raster gives a scene whose one band has the role ""."""

    def control_points(self, setting: Setting) -> ControlPoints:
        """Read a table of control points."""

    def names_stations(self, setting: Setting) -> bool:
        """Return whether a setting names a table of weather stations."""

    def stations(
        self,
        name: str,
        setting: Setting,
        units: str | None,
        valid: Span | None,
        grid: Geometry,
        day: date | None,
    ) -> tuple[Band, Floats]:
        """Read the stations' values of one day, in `units`, for a product on `grid`.

        Return the raster and the table that the kernel `nearest_station` takes.
        """


def with_scene_date(settings: Settings, scene: Scene) -> Settings:
    """Return the settings with the scene's date filled into those that have date fields."""
    filled = dict(settings)
    for name, setting in settings.items():
        if isinstance(setting, FileRef) and setting.is_dated:
            filled[name] = setting.with_date(_moment_of(scene, name))
    return filled


def _moment_of(scene: Scene, setting_name: str) -> datetime:
    return parse_time(f"{setting_name} needs the scene's date, but", scene.datetime or "")


def is_dated(setting: Setting) -> bool:
    """Return whether a setting names another file for each scene's date."""
    return isinstance(setting, FileRef) and setting.is_dated


def as_number(name: str, value: object, units: str | None) -> float | None:
    """Return a value such as `2` or `20 kg/m2` in `units`; None if it may be a raster instead.

    `value` is a setting, or a plain value such as a default. If `units` is `DATE_UNITS`, it is
    read as a date. What begins like a number, but is neither one nor a file, is refused.
    """
    setting = value if isinstance(value, Setting) else literal(value)
    if units == DATE_UNITS:
        return float(day_number(name, str(setting)))
    number = _written_number(setting)
    if number is None:
        return None

    converted = number.value
    if number.units:
        factor_and_offset = conversion(number.units, units or "")
        if factor_and_offset:
            factor, offset = factor_and_offset
            converted = converted * factor + offset
        elif isinstance(setting, FileRef) or (isinstance(setting, Word) and setting.is_also_path):
            return None  # a file whose name begins with digits
        elif number.units.startswith(","):  # a decimal comma, as in 2,5
            raise InputError(f"{name}={setting} is not a number; use a decimal point")
        else:
            in_units = f" in {units}" if units else ""
            raise InputError(f"{name}={setting} is not a number{in_units}, nor a file that exists")
    if not math.isfinite(converted):
        raise InputError(f"{name}={setting} is not a finite number")
    return converted


def _written_number(setting: Setting) -> Number | None:
    """Return the number that a setting is, or that its text begins with.

    Words and files are tried too. A plugin may declare units that the parser does not know, as in
    `5 m/s` or `2 N.m`, and `{DDD}` is a number once it is filled in.
    """
    if isinstance(setting, Number):
        return setting
    text = _bare_text(setting)
    if text is None:
        return None
    # Blank text becomes NaN, so that it is refused rather than taken for a file.
    return leading_number(text) if text.strip() else Number(text, math.nan)


def role_named(setting: Setting, scene: Scene) -> str | None:
    """Return the role of the scene's band that a setting names, if it names one."""
    text = _bare_text(setting)
    if text is not None and text.lower() in scene.bands:
        return text.lower()
    return None


def _bare_text(setting: Setting) -> str | None:
    """Return the text in which to look for a number or a role; None if there cannot be one."""
    if isinstance(setting, FileRef):
        return None if setting.options else setting.location
    return None if isinstance(setting, InMemory) else setting.text


def check_range(name: str, number: float, valid: Span | None, units: str | None) -> float:
    """Return `number`, refusing it outside `valid` or, without that, outside float32."""
    low, high = valid or FLOAT32_RANGE
    if not low <= number <= high:
        raise InputError(f"{name}={number:g} is outside {_describe_range((low, high), units)}")
    return number


def _describe_range(valid: Span, units: str | None) -> str:
    """Write a range for a message, with the usual remedy: `0-8 g/cm2; divide kg/m2 by 10`."""
    low, high = valid
    text = f"{low:g} to {high:g}" if low < 0 else f"{low:g}-{high:g}"
    if units not in (None, "1"):
        text += f" {units}"
    if units in REMEDIES:
        text += f"; {REMEDIES[units]}"
    return text


def convert(name: str, band: Band, units: str | None, valid: Span | None, optical: bool) -> Band:
    """Return `band` in `units`. One that states none is sampled, in case it is plainly in others.

    `valid` is the range that the recipe declares, and `optical` says that it is a reflectance.
    """
    if len(band.stored_nodata) > MAX_NODATA_VALUES:
        raise InputError(f"{name}: {band.raster.name} has more than two no-data values")
    plausible = valid
    if not plausible and optical:
        plausible = PLAUSIBLE_REFLECTANCE
    # A band that has a scale is trusted, unless its quantity often comes in other units.
    if band.units is None and plausible and (units in REMEDIES or band.scale == 1):
        _check_sample(name, band, units, plausible)
    return band.in_units(units, name) if units else band


def _check_sample(name: str, band: Band, units: str | None, plausible: Span) -> None:
    """Refuse a band without units if too much of a sample of it is out of range."""
    values = band.sample()
    low, high = plausible
    outside = np.count_nonzero((values < low) | (values > high))
    tolerated = TOLERATED_SHARE_IF_CONFUSABLE if units in REMEDIES else TOLERATED_SHARE
    if outside <= values.size * tolerated:
        return

    advice = "" if units in REMEDIES else "; counts need their scale and offset"
    if units == "K" and np.median(values) > 2 * high:  # too much for any scale of temperature
        raise InputError(
            f"{name}: {band.raster.name} states no scale, and its values, {values.min():g} to "
            f"{values.max():g}, must be counts; add their ,scale=...,offset=..."
        )
    for extreme in (values.min(), values.max()):
        is_only_outlier = np.count_nonzero(values == extreme) == outside
        if is_only_outlier and outside < values.size:
            advice = f"; if {extreme:.10g} is no-data, add ,nodata={extreme:.10g}"
    raise InputError(
        f"{name}: {band.raster.name} states no units, and its values, {values.min():g} to "
        f"{values.max():g}, are outside {_describe_range(plausible, units)}{advice}; "
        "or state the units"
    )


def scene_variables(scene: Scene) -> Mapping[str, str]:
    """Return the names under which a recipe can take the scene's bands, each with its role.

    A thermal band goes by what it measures: `radiance_tir1` or `bt_tir1`.
    """
    roles = {}
    for role in (*scene.bands, *scene.unusable):
        if not is_thermal(role):
            roles[role] = role
            colour = role.removeprefix("reflectance_")  # as a product names its bands
            if colour in OPTICAL:
                roles.setdefault(colour, role)
        elif role in scene.unusable:  # its units are unknown, so either name gives its error
            roles[f"radiance_{role}"] = role
            roles[f"bt_{role}"] = role
        elif conversion(scene.bands[role].units or RADIANCE, "K"):
            roles[f"bt_{role}"] = role
        else:
            roles[f"radiance_{role}"] = role
    return roles
