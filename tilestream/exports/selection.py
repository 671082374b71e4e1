"""Chooses the bands that an export shows, from a product, a mosaic or a scene."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from tilestream.exports.image import MAX_SAMPLE_SIDE
from tilestream.io.formats.cf import CfGroup
from tilestream.io.formats.mosaic_periods import is_undated
from tilestream.io.formats.time_axis import choose_step
from tilestream.io.readers.open_scene import open_scene
from tilestream.io.readers.rasters.scene_or_raster import array_with_meaning, open_variables
from tilestream.model.errors import InputError, unknown
from tilestream.model.scene import Band, Scene


@dataclass(frozen=True)
class BandSelection:
    """The bands to export, with their names in the same order.

    `tags` says what they are of, by the keys `id`, `datetime` and `period` where those are known.
    """

    names: Sequence[str]
    bands: Sequence[Band]
    tags: dict[str, str]


def default_variable(group: CfGroup) -> str:
    """Return the variable to export if the user names none, or "" if the group has none."""
    return min(group.images, key=_preference, default="")


def _preference(name: str) -> tuple[bool, ...]:
    """Return a sort key that puts `lst` first, then its statistics, and counts and flags last.

    Among statistics, the mean is first and the standard deviation last.
    """
    is_count_or_flags = name in ("count", "quality") or name.endswith("_count")
    return (
        is_count_or_flags,
        name != "lst",
        not name.startswith("lst_"),
        name.endswith("_std"),
        not name.endswith("_mean"),
    )


def select_from_group(
    group: CfGroup, names: Sequence[str], period: str | date | None, use_overviews: bool
) -> BandSelection:
    """Select variables of a product, or of one period of a mosaic.

    `use_overviews` is for bands that will only be subsampled. Each then comes from the coarsest
    overview that still has enough pixels, if there is one.
    """
    tags = {key: str(group.attrs[key]) for key in ("id", "datetime") if key in group.attrs}
    is_composite = len(names) > 1
    bands = []
    for name in names:
        if name not in group.images:
            raise unknown("variable", name, group.images)

        step_index = None
        if is_undated(group):
            if period is not None:
                raise InputError(f"{group.name} has no dates; leave out --period")
            step = None
            step_index = 0
        else:
            step = choose_step(group, name, period)
        if step is not None:
            step_index = step.index
            tags["period"] = str(step)

        # A composite's names may be the roles of a stored scene, whose zero counts are fill.
        role = name if is_composite else ""
        band = group.band(name, role, step=step_index)
        band = array_with_meaning(band, group)
        if use_overviews:
            overview = _coarsest_overview(group, name, max(band.grid.shape) // MAX_SAMPLE_SIDE)
            if overview is not None:
                coarse_band = overview.band(name, step=step_index)
                band = replace(coarse_band, cf_attributes=band.cf_attributes)
        bands.append(band)
    return BandSelection(names, bands, tags)


def select_from_scene(source: Any, roles: Sequence[str], stack: ExitStack) -> BandSelection:
    """Open a scene, until `stack` closes, and select bands by their roles."""
    scene = open_scene(source, stack)
    for role in roles:
        if role in scene.unusable:
            raise InputError(scene.unusable[role])
        if role not in scene.bands:
            raise unknown("band", role, scene.bands)

    return _selection_of(scene, roles)


def select_one_band(source: Any, role: str | None, stack: ExitStack) -> BandSelection:
    """Select a lone raster, or the band of a scene that has a role: by default its temperature."""
    scene, roles = open_variables(source, [role] if role else [], "--variable", stack)
    return _selection_of(scene, roles)


def _selection_of(scene: Scene, roles: Sequence[str]) -> BandSelection:
    """Return some bands of a scene, with its id and time."""
    tags = {"id": scene.id}
    if scene.datetime:
        tags["datetime"] = scene.datetime
    return BandSelection(roles, [scene.bands[role] for role in roles], tags)


def _coarsest_overview(group: CfGroup, name: str, max_factor: int) -> CfGroup | None:
    """Return the coarsest overview of a variable that is at most `max_factor` times coarser."""
    # Each overview has half the resolution of the one before.
    max_halvings = max(max_factor.bit_length() - 1, 0)
    for overview_name in reversed(_overview_names(group)[:max_halvings]):
        overview = group.child(overview_name)
        if overview is not None and name in overview.variables:
            return overview
    return None


def _overview_names(group: CfGroup) -> list[str]:
    """Return the child groups that the attribute `multiscales` lists as overviews, finest first."""
    multiscales = group.attrs.get("multiscales")
    if not isinstance(multiscales, dict):
        return []
    levels = multiscales.get("layout", ())
    assets = [str(level.get("asset")) for level in levels if isinstance(level, dict)]
    return [asset for asset in assets if asset.isdecimal() and int(asset) > 0]
