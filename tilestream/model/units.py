"""The few unit conversions that inputs need, and sizes in bytes."""

import re
from functools import lru_cache

from tilestream.model.errors import InputError

RADIANCE = "W m-2 sr-1 um-1"

# For each unit that kernels work in: other spellings and units, as (factor, offset) into it.
_SAME = (1.0, 0.0)
_CONVERSIONS = {
    "1": {"%": (0.01, 0.0), "percent": (0.01, 0.0)}
    | dict.fromkeys(("-", "none", "unitless", "dimensionless", "reflectance", "fraction"), _SAME),
    "K": dict.fromkeys(("kelvin", "degK", "degrees_K"), _SAME)
    | dict.fromkeys(("degC", "°C", "C", "celsius", "degree_Celsius", "degrees_C"), (1.0, 273.15))
    | dict.fromkeys(("degF", "°F", "F", "fahrenheit"), (5 / 9, 459.67 * 5 / 9)),
    "mm": dict.fromkeys(("in", "inch", "inches"), (25.4, 0.0)),
    "g/cm2": dict.fromkeys(("g cm-2", "cm"), _SAME)
    | dict.fromkeys(("kg/m2", "kg m-2", "mm"), (0.1, 0.0)),
    RADIANCE: dict.fromkeys(
        ("W/m2/sr/um", "W/m2/um/sr", "W/(m2 sr um)", "W m-2 um-1 sr-1", "mW m-2 sr-1 nm-1"), _SAME
    )
    | {"radiance": _SAME},
    "m": dict.fromkeys(("metre", "metres", "meter", "meters"), _SAME)
    | {"km": (1000.0, 0.0)}
    | dict.fromkeys(("ft", "foot", "feet"), (0.3048, 0.0))
    | dict.fromkeys(("US survey foot", "ftUS", "Foot_US"), (1200 / 3937, 0.0)),
}

# What most likely went wrong when values without units are out of range.
REMEDIES = {
    "g/cm2": "divide kg/m2 by 10",
    "K": "add 273.15 to degrees Celsius",
    RADIANCE: "counts need their scale, and a brightness temperature needs the units K",
}


def _plain(units: str) -> str:
    spelled = units.lower().translate(str.maketrans("µμ²⁻¹", "uu2-1"))
    return re.sub(r"[\s*^.()\[\]_]", "", spelled)


@lru_cache(maxsize=256)
def conversion(given: str, wanted: str) -> tuple[float, float] | None:
    """Factor and offset from `given` to `wanted`, or None if no conversion is known."""
    known = {wanted: _SAME, **_CONVERSIONS.get(wanted, {})}
    return {_plain(name): to for name, to in known.items()}.get(_plain(given))


def parse_size(size: str | int) -> int:
    """Bytes in a size such as `256MiB`, `1.5 GB` or `64M`."""
    found = re.fullmatch(r"\s*(\d{1,15}(?:\.\d+)?)\s*(?:([kmgt])(i?))?(b?)\s*", str(size).lower())
    if not found:
        raise InputError(f"memory={size!r} is not a size; write it like 256MiB or 2GiB")
    number, prefix, binary, byte = found.groups()
    base = 1000 if byte and not binary else 1024
    return int(float(number) * base ** " kmgt".index(prefix or " "))


def format_size(size: float) -> str:
    power = min(max(int(size).bit_length() - 1, 0) // 10, 4)
    return f"{size / 1024**power:.4g} {('B', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"
