"""Gives roles to the bands of a file, folder or store that has no metadata but their names."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from tilestream.io.readers.bands.names import (
    BandName,
    Level,
    ProductSeries,
    first_known,
    is_role,
    parse_band_name,
    plain_number,
)
from tilestream.io.readers.bands.product_hints import (
    ProductHints,
    hints_from,
    is_finished_temperature,
)
from tilestream.io.readers.bands.roles import OpenedScene, open_bands
from tilestream.io.readers.bands.values import interpret, shows_no_correction, with_sampled_offset
from tilestream.io.readers.sentinel2.products import sensor_name_in
from tilestream.model.errors import InputError, listed
from tilestream.model.scene import OPTICAL, Band, Scene, is_thermal
from tilestream.model.sensor import Sensor, find_sensor

# LC08_..., and the older LC80470272020339LGN00.
_LANDSAT_ID = re.compile(r"(?<![a-z0-9])l[cote](?:0([45789])_|([45789])\d{13})", re.I)
_LAST_RANK = 4


def sensor_in_names(names: Iterable[str]) -> Sensor | None:
    """Return the sensor that a product's id among some names states, if they agree on one."""
    names = list(names)
    sentinel_2_or_hls = sensor_name_in(names)
    if sentinel_2_or_hls:
        return find_sensor(sentinel_2_or_hls)
    numbers = {match[1] or match[2] for name in names for match in _LANDSAT_ID.finditer(name)}
    return find_sensor(f"landsat-{numbers.pop()}") if len(numbers) == 1 else None


def with_named_roles(
    opened: OpenedScene, sensor: Sensor | None, mapping: Mapping[str, Any]
) -> Scene:
    """Return a scene whose bands have the roles that their names imply, but for those of `mapping`.

    A band that cannot be opened or understood is unusable, which matters only if it is needed.
    """
    scene = opened.scene
    _check_numbering(opened.named.keys(), sensor, scene.id)
    hints = hints_from(opened.named, scene.id, sensor)
    names_by_role = _names_by_role(opened.named.keys(), sensor, hints)
    optical = [opened.named[names[0]] for role, names in names_by_role.items() if role in OPTICAL]
    hints = with_sampled_offset(hints, optical)
    warnings = list(scene.warnings)
    if hints.is_guess and not any(map(_is_temperature, mapping)):
        warnings += _settle_catalogue_temperature(opened, names_by_role)

    def open_band(role: str, names: list[str]) -> Band:
        """Open the one band that fits a role, and note what was assumed."""
        if len(names) > 1:
            raise InputError(
                f"{scene.id} has several bands that could be {role}: {listed(names)}; choose one "
                f"with --band {role}={names[0]}"
            )
        band = scene.bands.get(names[0]) or opened.named[names[0]]()
        # An array that is named for its role holds the quantity itself, unless its company shows
        # a product's counts. Only a file is taken for Level-1 counts by that name alone.
        is_array = names[0] in scene.bands and is_role(names[0])
        band, assumptions = interpret(role, band, None if is_array else sensor, hints)
        warnings.extend(assumptions)
        return band

    # A user who maps a thermal band has chosen the thermal bands, and so the method.
    chosen = {role: choice for role, choice in mapping.items() if str(choice).lower() != "none"}
    maps_temperature = any(is_thermal(role) or role == "lst" for role in chosen)
    taken = {str(choice).partition(",")[0].lower() for choice in chosen.values()}
    openers = {}
    for role, names in names_by_role.items():
        if names != [role] and (names[0] in taken or (maps_temperature and _is_temperature(role))):
            continue
        if role not in mapping:
            openers[role] = partial(open_band, role, names)

    bands, unusable = open_bands(openers)
    others = {role: band for role, band in scene.bands.items() if role not in unusable}
    return replace(
        scene,
        bands={**others, **bands},
        unusable={**scene.unusable, **unusable},
        warnings=tuple(warnings),
    )


def _settle_catalogue_temperature(
    opened: OpenedScene, names_by_role: dict[str, list[str]]
) -> list[str]:
    """Check the guess that `lwir11` is a finished temperature, and return the warnings.

    If the band shows that it is not, it is moved to `tir1` in `names_by_role`.
    """
    names = names_by_role.get("lst", [])
    if len(names) != 1 or not first_known(names).is_common_name:
        return []
    with suppress(InputError):  # it is raised again when the band is opened for its role
        if shows_no_correction(opened.named[names[0]]()):
            names_by_role.setdefault("tir1", names_by_role.pop("lst"))
            return []
    return [
        f"{names[0]} is taken to be the finished temperature of Level 2; if it is of Level 1, "
        f"give it as --band tir1={names[0]},scale=...,offset=..."
    ]


def _check_numbering(names: Collection[str], sensor: Sensor | None, scene_id: str) -> None:
    """Refuse a Landsat that numbers its bands otherwise than the temperature's name shows."""
    implied = _numbering_of(names)
    if not (implied and sensor and sensor.name.startswith("landsat") and "red" in sensor.bands):
        return
    if implied.bands["red"].name != sensor.bands["red"].name:
        raise InputError(
            f"{scene_id} has the band ST_{implied.bands['tir1'].name}, which {sensor.name} does "
            "not; its other bands would be mistaken, so name its own --sensor"
        )


def _is_temperature(role: str) -> bool:
    """Return whether a role is a thermal band, a temperature, or a term of the atmosphere."""
    return "tir" in role or role == "lst"


def _names_by_role(
    names: Collection[str], sensor: Sensor | None, hints: ProductHints
) -> dict[str, list[str]]:
    """Return the names that fit each role best. If a role has several, none is preferred."""
    role_of_number = roles_by_number(sensor or _numbering_of(names))
    candidates: dict[str, list[tuple[tuple[int, int], str]]] = defaultdict(list)
    for name in names:
        parsed = parse_band_name(name)
        if parsed is None:
            continue
        if parsed.series is ProductSeries.HLS and hints.series is not ProductSeries.HLS:
            continue  # the Fmask of other products holds classes, not bits
        role = parsed.role or role_of_number.get(parsed.number or "")
        if role and role != "lst_night" and is_finished_temperature(parsed, hints):
            role = "lst"
        if role:
            candidates[role].append(((_rank(name, role, parsed), _resolution(name)), name))
        elif parsed.number == "8a" and hints.series is ProductSeries.SENTINEL_2:
            candidates["nir"].append(((_LAST_RANK, _resolution(name)), name))  # for want of B08

    best = {}
    for role, ranked in candidates.items():
        best_rank = min(rank for rank, _ in ranked)
        best[role] = sorted(name for rank, name in ranked if rank == best_rank)
    return best


def has_numbered_names(names: Iterable[str]) -> bool:
    """Return whether any name is a band's number, whose role depends on the sensor."""
    return any(parsed and parsed.number for parsed in map(parse_band_name, names))


def _rank(name: str, role: str, parsed: BandName) -> int:
    """Rank a name for a role, from 0: the role itself, surface values, the others, raw counts."""
    if name == role:
        return 0
    return {Level.SURFACE: 1, Level.TOP_OF_ATMOSPHERE: 2}.get(parsed.level or Level.COUNTS, 3)


def _resolution(name: str) -> int:
    """Return the metres at the end of a name such as `b04_10m`, or else 0."""
    match = re.search(r"_(\d\d)m$", name)
    return int(match[1]) if match else 0


def roles_by_number(sensor: Sensor | None) -> dict[str, str]:
    """Return the role of each of a sensor's bands that is named B and a number."""
    if sensor is None:
        return {}
    return {
        plain_number(band.name): role
        for role, band in sensor.bands.items()
        if band.name and band.name.upper().startswith("B")
    }


def _numbering_of(names: Collection[str]) -> Sensor | None:
    """Return a Landsat that numbers its bands as these are, which its temperature's name tells.

    Landsat 8 and 9 number them alike, and so do the earlier ones: so it may be another sensor.
    """
    for ending, sensor in (("st_b10", "landsat-8"), ("st_b6", "landsat-5")):
        if any(re.search(rf"(?<![a-z]){ending}(?!\d)", name) for name in names):
            return find_sensor(sensor)
    return None
