"""Overpass keys, which are equal for the scenes that a satellite took in one pass.

Adjacent Landsat rows, and the tiles of one Sentinel-2 datatake, repeat the same measurement where
they overlap. Products store the keys, so their spelling must not change.
"""

import re
from collections.abc import Callable
from datetime import date, timedelta

_PATH_AND_ROW = r"(?P<path>\d{3})\d{3}"
_DATE = r"(?P<date>\d{8})"
_TIME = r"\d{8}T\d{6}"


def _landsat(match: re.Match[str]) -> str | None:
    """Return the key of a satellite, a path and a day; None if there is no such day."""
    parts = match.groupdict()
    try:
        if "date" in parts:
            day = date.fromisoformat(parts["date"])
        else:
            day = _day_of_year(int(parts["year"]), int(parts["day"]))
    except (ValueError, OverflowError):
        return None
    return f"landsat-{parts['number']}/{parts['path']}/{day.isoformat()}"


def _day_of_year(year: int, number: int) -> date:
    """Return the date of a day of the year, counted from 1."""
    day = date(year, 1, 1) + timedelta(days=number - 1)
    if day.year != year:
        raise ValueError(f"{year} has no day {number}")
    return day


def _sentinel_2(match: re.Match[str]) -> str:
    return f"sentinel-2{match['unit'].lower()}/{match['datatake']}"


def _sentinel_3(match: re.Match[str]) -> str:
    """Return the key of a cycle and an orbit within it, since the name has no absolute orbit."""
    return f"sentinel-3{match['unit'].lower()}/{match['cycle']}/{match['orbit']}"


def _envisat(match: re.Match[str]) -> str:
    return f"envisat/{match['orbit']}"


# Each form that an id may have, with the function that makes its key.
_ID_PATTERNS: dict[str, Callable[[re.Match[str]], str | None]] = {
    # Collections: LC08_L2SP_047027_20201204_20210313_02_T1. Catalogues drop the level or the date
    # of processing, or add _SR. An ARD tile has its region in place of the level, and no path.
    rf"L[COTEM]0(?P<number>[1-9])_(?:L[12][A-Z]{{2}}_)?{_PATH_AND_ROW}_{_DATE}(?!\d)": _landsat,
    # An order from the USGS's ESPA: LC080470272020120402T1-SC20210313120000.
    rf"L[COTEM]0(?P<number>[1-9]){_PATH_AND_ROW}{_DATE}\d\d(?:T1|T2|RT)": _landsat,
    # Scene ids, with the day of the year: LC80470272020339LGN00.
    rf"L[COTEM](?P<number>[1-9]){_PATH_AND_ROW}(?P<year>\d{{4}})(?P<day>\d{{3}})(?!\d)": _landsat,
    # Older file names, with the first and the last row: L5047027_02720101003, L71047027_027...
    rf"LM?(?P<number>[1-57])[12]?{_PATH_AND_ROW}_\d{{3}}{_DATE}(?!\d)": _landsat,
    # S2A_MSIL2A_20230815T095031_N0509_R079_T33TWM_..., where the time is the datatake's start.
    # The Planetary Computer drops the baseline. Earth Search's ids have only the day or the tile's
    # own time, and far from the equator a tile is seen on several passes in a day.
    rf"S2(?P<unit>[A-D])_MSIL(?:1C|2AP?)_(?P<datatake>{_TIME})_(?:N\d{{4}}_)?R\d{{3}}": _sentinel_2,
    # S3A_SL_1_RBT____START_STOP_CREATION_0179_015_208_...: duration, cycle and relative orbit.
    rf"S3(?P<unit>[A-D])_SL_[12]_[A-Z]{{3}}_+(?:{_TIME}_){{2,3}}"
    r"\d{4}_(?P<cycle>\d{3})_(?P<orbit>\d{3})(?!\d)": _sentinel_3,
    # ATS_TOA_1PNPDK20030504_111259_000000572016_00080_06146_0157: the absolute orbit is 06146.
    r"ATS_\w{10}\d{8}_\d{6}_\d{8}\w\d{3}_\d{5}_(?P<orbit>\d{5})(?!\d)": _envisat,
}


def overpass_from_id(scene_id: str) -> str | None:
    """Return the key of the pass that a scene's id names, or None if the id does not tell it.

    The id may be part of a longer name, such as `subset_of_ID_B10`. A name that holds the ids of
    different passes has no key.
    """
    keys = set()
    for pattern, key_of in _ID_PATTERNS.items():
        for match in re.finditer(rf"(?<![A-Z0-9]){pattern}", scene_id.upper(), re.ASCII):
            keys.add(key_of(match))
    return keys.pop() if len(keys) == 1 else None
