"""The few unit conversions that inputs need, and sizes in bytes."""

import re
from functools import lru_cache

from tilestream.model.errors import InputError

RADIANCE = "W m-2 sr-1 um-1"

# For each unit that kernels work in, the other spellings and units that convert to it, as rows of
# (spellings, factor, offset). A value in the kernels' unit is value * factor + offset.
_CONVERSIONS: dict[str, list[tuple[tuple[str, ...], float, float]]] = {
    "1": [
        (("-", "none", "unitless", "dimensionless", "reflectance", "fraction"), 1.0, 0.0),
        (("%", "percent"), 0.01, 0.0),
    ],
    "K": [
        (("kelvin", "degK", "degrees_K"), 1.0, 0.0),
        (("degC", "°C", "C", "celsius", "degree_Celsius", "degrees_C"), 1.0, 273.15),
        (("degF", "°F", "F", "fahrenheit"), 5 / 9, 459.67 * 5 / 9),
    ],
    "mm": [
        (("in", "inch", "inches"), 25.4, 0.0),
    ],
    "g/cm2": [
        (("g cm-2", "cm"), 1.0, 0.0),
        (("kg/m2", "kg m-2", "mm"), 0.1, 0.0),
    ],
    RADIANCE: [
        (("W/m2/sr/um", "W/m2/um/sr", "W/(m2 sr um)", "W m-2 um-1 sr-1"), 1.0, 0.0),
        (("mW m-2 sr-1 nm-1", "radiance"), 1.0, 0.0),
    ],
    "m": [
        (("metre", "metres", "meter", "meters"), 1.0, 0.0),
        (("km",), 1000.0, 0.0),
        (("ft", "foot", "feet"), 0.3048, 0.0),
        (("US survey foot", "ftUS", "Foot_US"), 1200 / 3937, 0.0),
    ],
}

# What most likely went wrong when values without units are out of range.
REMEDIES = {
    "g/cm2": "divide kg/m2 by 10",
    "K": "add 273.15 to degrees Celsius",
    RADIANCE: "counts need their scale, and a brightness temperature needs the units K",
}

_TO_ASCII = str.maketrans("µμ²⁻¹", "uu2-1")

# A size in lower case: 512, 64m, 1.5 gb or 256mib.
_SIZE = re.compile(
    r"\s*(?P<number>\d{1,15}(?:\.\d+)?)\s*(?:(?P<prefix>[kmgt])(?P<binary>i?))?(?P<bytes>b?)\s*"
)
_PREFIX_POWERS = {"k": 1, "m": 2, "g": 3, "t": 4}
_SIZE_UNITS = ("B", "KiB", "MiB", "GiB", "TiB")


def _normalised(units: str) -> str:
    """Return units in lower-case ASCII, without the spaces and signs in which spellings differ."""
    return re.sub(r"[\s*^.()\[\]_]", "", units.lower().translate(_TO_ASCII))


@lru_cache(maxsize=256)
def conversion(source: str, target: str) -> tuple[float, float] | None:
    """Return the factor and offset that turn values in the units `source` into `target`.

    The result is (1, 0) for two spellings of one unit, and None if no conversion is known.
    """
    normalised = _normalised(source)
    for spellings, factor, offset in _CONVERSIONS.get(target, []):
        if normalised in map(_normalised, spellings):
            return factor, offset
    if normalised == _normalised(target):
        return 1.0, 0.0
    return None


def parse_size(size: str | int) -> int:
    """Return the bytes in a size such as `256MiB`, `1.5 GB` or `64M`.

    kB, MB, GB and TB are powers of 1000. MiB and the like, and a bare M, are powers of 1024.
    """
    match = _SIZE.fullmatch(str(size).lower())
    if not match:
        raise InputError(f"memory={size!r} is not a size; write it like 256MiB or 2GiB")
    base = 1000 if match["bytes"] and not match["binary"] else 1024
    power = _PREFIX_POWERS.get(match["prefix"], 0)
    return int(float(match["number"]) * base**power)


def format_size(size: float) -> str:
    """Return a number of bytes as text, in the largest binary unit that it fills: `1.5 GiB`."""
    highest_bit = max(int(size).bit_length() - 1, 0)
    power = min(highest_bit // 10, len(_SIZE_UNITS) - 1)
    return f"{size / 1024**power:.4g} {_SIZE_UNITS[power]}"
