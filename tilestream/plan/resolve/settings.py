"""The values that come from outside a recipe: the user's settings and the scene's bands."""

import math
import re
from collections.abc import Mapping
from datetime import date
from numbers import Real
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from tilestream.geometry.control_points import ControlPoints
from tilestream.kernels.declarations import Span
from tilestream.model.dates import DAYS, day_number
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats
from tilestream.model.scene import OPTICAL, Band, Scene, is_thermal
from tilestream.model.swath import Geometry
from tilestream.model.units import RADIANCE, REMEDIES, conversion

_NUMBER = re.compile(r"\s*([-+\u2212]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", re.S)


class AncillaryData(Protocol):
    """Opens what settings name, for a planner that reads no file itself."""

    def raster(self, name: str, given: object) -> Band: ...

    def scene(self, name: str, given: object) -> Scene: ...

    def control_points(self, given: Any) -> ControlPoints: ...

    def names_stations(self, given: object) -> bool: ...

    def stations(
        self,
        name: str,
        given: object,
        units: str | None,
        valid: Span | None,
        grid: Geometry,
        day: date | None,
    ) -> tuple[Band, Floats]: ...


def as_number(name: str, given: Any, units: str | None) -> float | None:
    """A setting such as `2`, `"2.0"` or `"20 kg/m2"` in `units`; None if it names a raster."""
    if units == DAYS:
        return float(day_number(name, str(given)))
    if isinstance(given, Real) or getattr(given, "ndim", None) == 0:
        stated = getattr(given, "attrs", {}).get("units", "")
        return as_number(name, f"{float(given)!r} {stated}", units)
    if not isinstance(given, str):
        return None
    if re.fullmatch(r"\s*([-+]?(nan|inf|infinity)(\s.*)?)?", given, re.I):
        number = math.nan
    elif not (found := _NUMBER.fullmatch(given)):
        return None
    else:
        number, rest = float(found[1].replace("\u2212", "-")), found[2]
        if rest:
            if to := conversion(rest, units or ""):
                number = number * to[0] + to[1]
            elif re.search(r"\.[A-Za-z]\w*([/,].*)?$", given) or Path(given).exists():
                return None
            elif rest[0] == ",":
                raise InputError(f"{name}={given} is not a number; use a decimal point")
            else:
                wanted = f" in {units}" if units else ""
                raise InputError(f"{name}={given} is not a number{wanted}, nor a file that exists")
    if not math.isfinite(number):
        raise InputError(f"{name}={given} is not a finite number")
    return number


def check_range(name: str, number: float, valid: Span | None, units: str | None) -> float:
    low, high = valid or (-3e38, 3e38)
    if not low <= number <= high:
        raise InputError(f"{name}={number:g} is outside {_span((low, high), units)}")
    return number


def _span(valid: Span, units: str | None) -> str:
    span = f"{valid[0]:g}{' to ' if valid[0] < 0 else '-'}{valid[1]:g}"
    span += f" {units}" if units not in (None, "1") else ""
    return span + (f"; {REMEDIES[units]}" if units in REMEDIES else "")


def convert(name: str, band: Band, units: str | None, valid: Span | None, optical: bool) -> Band:
    """`band` in `units`. One that states none is sampled, in case it is plainly in others."""
    if len(band.stored_nodata) > 2:
        raise InputError(f"{name}: {band.raster.name} has more than two no-data values")
    plausible = valid or ((-10, 10) if optical else None)
    if band.units is None and plausible and (units in REMEDIES or band.scale == 1):
        values = band.sample()
        outside = np.count_nonzero((values < plausible[0]) | (values > plausible[1]))
        if outside > values.size * (1 / 3 if units in REMEDIES else 0.6):
            advice = "" if units in REMEDIES else "; counts need their scale and offset"
            for end in (values.min(), values.max()):
                if np.count_nonzero(values == end) == outside < values.size:
                    advice = f"; if {end:.10g} is no-data, add ,nodata={end:.10g}"
            raise InputError(
                f"{name}: {band.raster.name} states no units, and its values, {values.min():g} to "
                f"{values.max():g}, are outside {_span(plausible, units)}{advice}; "
                "or state the units"
            )
    return band.in_units(units, name) if units else band


def scene_values(scene: Scene) -> Mapping[str, str]:
    """The role behind each value that the scene offers. Thermal bands go by what they measure."""
    names = {}
    for role in (*scene.bands, *scene.unusable):
        if not is_thermal(role):
            names[role] = role
            if (plain := role.removeprefix("reflectance_")) in OPTICAL:  # as in a product
                names.setdefault(plain, role)
        elif role in scene.unusable:
            names |= {f"radiance_{role}": role, f"bt_{role}": role}
        else:
            units = scene.bands[role].units or RADIANCE
            names[f"bt_{role}" if conversion(units, "K") else f"radiance_{role}"] = role
    return names
