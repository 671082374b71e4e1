"""From a mosaic's catalog and a call's scenes to the next catalog, and to what must be redone."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyproj.exceptions import ProjError

from tilestream.geometry import grids
from tilestream.geometry.footprint import boxes, footprint, union
from tilestream.io.locations import shown
from tilestream.model.errors import InputError, SceneError, unknown
from tilestream.model.grid import Floats, Grid, Index, Window, bounding
from tilestream.mosaics.calendar import MAX_STEPS, Calendar
from tilestream.mosaics.catalog import Catalog, Design, Entry, in_order
from tilestream.mosaics.request import Request, absolute, dump
from tilestream.mosaics.sources import Sources
from tilestream.plan.itinerary import chunk_of

Regions = dict[tuple[int, Index], Window]  # by period and chunk


@dataclass(frozen=True)
class Arrival:
    """A scene of the call. Its entry has no footprint yet, since there may be no grid yet."""

    entry: Entry
    boxes: Floats
    pixel_size: float
    kernels: Mapping[str, int]
    warnings: Sequence[str]


def survey(sources: Sources, source: str, reading: Mapping[str, Any], crs: str) -> Arrival:
    with ExitStack() as stack:
        opened = sources.open(source, reading, stack)
    try:
        found = boxes(opened.grid, crs).astype("f8")
    except ProjError as error:
        raise SceneError(source, f"it cannot be placed on the map: {error}") from error
    about = {"id": opened.id, "datetime": opened.datetime, "identity": opened.identity}
    about["processing"] = opened.processing
    entry = Entry(**about, source=source, footprint=[], reading=dict(reading))  # type: ignore[arg-type]
    return Arrival(entry, found, opened.grid.pixel_size, opened.kernels, opened.warnings)


def without(entries: Sequence[Entry], names: Iterable[str], resuming: bool) -> list[Entry]:
    """Each name is a scene's id or its source. The run that is resumed may have removed it."""
    gone: set[str] = set()
    for name in map(str, names):
        found = [e for e in entries if e.id == name or e.source == shown(absolute(name))]
        if not (found or resuming):
            raise unknown("scene to remove", name, [entry.id for entry in entries][-20:])
        if len(found) > 1:
            raise InputError(f"{len(found)} scenes are called {name}; name one by its path")
        gone |= {entry.source for entry in found}
    return [entry for entry in entries if entry.source not in gone]


def latest_versions(
    held: Sequence[Entry], arrivals: Sequence[Arrival], notes: list[str]
) -> tuple[list[Entry], list[Arrival]]:
    """The scenes that stay, and the arrivals that join them."""
    staying, joining = {entry.source: entry for entry in held}, dict[str, Arrival]()
    kin: defaultdict[str, list[Entry]] = defaultdict(list)
    for entry in held if arrivals else ():
        kin[entry.lineage[0]].append(entry)
    for arrival in sorted(arrivals, key=lambda a: (a.entry.lineage[1], a.entry.source)):
        new, family = arrival.entry, kin[arrival.entry.lineage[0]]
        rivals = [other for other in family if new.is_version_of(other)]
        others = (other for other in rivals if (other.id, other.source) != (new.id, new.source))
        if newer := [other for other in others if other.lineage[1] > new.lineage[1]]:
            later = newer[0].source if newer[0].id == new.id else newer[0].id
            notes.append(f"{new.id} is left out, since the mosaic has the later {later}")
            continue
        for old in rivals:
            differs = old.identity != new.identity
            if old.source in joining and old.lineage == new.lineage and differs:
                raise SceneError(
                    new.source,
                    f"{new.source} and {old.source} are both the scene {new.id}; give only one, "
                    "or give each an id of its own",
                )
            if differs and old.source != new.source:
                notes.append(f"{new.source} replaces {old.source}")
            family.remove(old)
            (joining if old.source in joining else staying).pop(old.source)
        if new.source in staying:
            raise SceneError(
                new.source,
                f"{new.source} held the mosaic's scene {staying[new.source].id} and now holds "
                f"{new.id}; restore it, or take it out with --remove {staying[new.source].id}",
            )
        family.append(new)
        joining[new.source] = arrival
    return list(staying.values()), list(joining.values())


def design_for(request: Request, sources: Sources, arrivals: Sequence[Arrival]) -> Design:
    method, (crs, resolution, grid) = sources.method, request.place()
    grids.check_scale(crs, resolution, min(arrival.pixel_size for arrival in arrivals))
    if not grid:
        for arrival in (each for each in arrivals if not len(each.boxes)):
            raise SceneError(arrival.entry.source, "no part of it has a place in that CRS")
        grid = grids.around(crs, resolution, union((each.boxes for each in arrivals), crs))
    earliest = min(arrival.entry.datetime for arrival in arrivals).date()
    calendar = request.calendar(method.period) or (
        Calendar("all", None)
        if method.period == "all"
        else Calendar.around(method.period, earliest)
    )
    fields: dict[str, Any] = {**dict(method), "recipe": dump(sources.setup.recipe)}
    return Design(
        **fields,
        start=calendar.start,
        crs=crs,
        transform=grid.transform,
        shape=grid.shape,
        variables=list(sources.variables),
        zarr_format=request.zarr_format or 3,  # type: ignore[arg-type]
    )


def placed(arrival: Arrival, design: Design, notes: list[str]) -> Entry:
    entry, grid = arrival.entry, design.grid
    step = design.calendar.step(entry.datetime)
    if step < 0:
        raise SceneError(
            entry.source,
            f"it is from {entry.datetime.date()}, before the mosaic's start, {design.start}; make "
            "the mosaic again with --overwrite and an earlier --start",
        )
    if step >= MAX_STEPS:
        raise SceneError(entry.source, f"it is over {MAX_STEPS} periods after {design.start}")
    windows = footprint(arrival.boxes, grid)
    if not windows:
        notes.append(f"{entry.id} lies outside the mosaic's grid")
    elif _is_clipped(arrival.boxes, grid):
        notes.append(f"{entry.id} is clipped to the mosaic's grid")
    return entry.model_copy(update={"footprint": windows})


def _is_clipped(found: Floats, grid: Grid) -> bool:
    assert grid.crs
    (size, _, west, _, _, north), (height, width) = grid.transform, grid.shape
    own = np.array([[west, north - size * height, west + size * width, north]])
    alone, both = (union(each, grid.crs) for each in ([own], [own, found]))
    return max(abs(a - b) for a, b in zip(alone, both, strict=True)) > size / 100


def regions_under(entries: Iterable[Entry], design: Design, more: Regions) -> Regions:
    parts: defaultdict[tuple[int, Index], list[Window]] = defaultdict(list)
    for key, window in more.items():
        parts[key].append(window)
    for entry in entries:
        for window in entry.footprint:
            parts[design.calendar.step(entry.datetime), chunk_of(window)].append(window)
    return {key: bounding(parts[key]) for key in sorted(parts)}


def differences(before: Sequence[Entry], after: Sequence[Entry]) -> list[Entry]:
    """The scenes that came or went. One that has only been moved has done neither."""
    sides = [{(e.identity, *e.footprint): e for e in entries} for entries in (before, after)]
    return [sides[0].get(key) or sides[1][key] for key in sides[0].keys() ^ sides[1].keys()]


def scenes_under(catalog: Catalog, regions: Regions) -> dict[tuple[int, Index], list[Entry]]:
    found: dict[tuple[int, Index], list[Entry]] = {key: [] for key in regions}
    calendar = catalog.design.calendar
    for entry in catalog.scenes:
        step = calendar.step(entry.datetime)
        for window in entry.footprint:
            if (key := (step, chunk_of(window))) in regions and window.meets(regions[key]):
                found[key].append(entry)
    return {key: in_order(entries) for key, entries in found.items()}
