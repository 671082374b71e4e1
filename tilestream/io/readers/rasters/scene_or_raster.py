"""Opens a scene or a lone raster whose values are used as they are, with no recipe."""

import posixpath
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

from tilestream.io.formats.cf import CfGroup
from tilestream.io.readers.bands.names import Level, first_known
from tilestream.io.readers.bands.product_hints import hints_from
from tilestream.io.readers.bands.values import Interpreted, interpret
from tilestream.io.readers.open_scene import open_scene
from tilestream.io.readers.rasters.open_raster import open_with_options, split_options
from tilestream.io.readers.scene_time import date_in_any_name, time_in_product_name, time_in_tags
from tilestream.io.storage.file_names import is_tiff
from tilestream.io.storage.files import File, path_or_url
from tilestream.model.errors import InputError, TilestreamWarning, listed, unknown
from tilestream.model.scene import Band, Scene

LONE_VARIABLE = "value"  # the name of a lone raster's values
_LABEL = "the product"  # in messages


def open_variables(
    source: Any, names: Sequence[str], option: str, stack: ExitStack
) -> tuple[Scene, list[str]]:
    """Open a scene or a raster until `stack` closes, and warn of what is assumed about it.

    Return it with the roles of the bands to use: `names`, or else its temperature or its only
    band. `option` is the flag by which the user gives `names`.
    """
    path, options = split_options(_LABEL, source)
    if options or (is_tiff(path_or_url(path).name) and not names):
        scene = _lone_raster(path, options, stack)
    else:
        scene = _scene_or_else_raster(path, names, stack)

    roles = list(names) or [_default_role(scene, option)]
    for role in roles:
        if role in scene.unusable:
            raise InputError(scene.unusable[role])
        if role not in scene.bands:
            raise unknown("variable", role, scene.bands)
    for text in scene.warnings:
        warnings.warn(text, TilestreamWarning, stacklevel=2)
    return scene, roles


def _scene_or_else_raster(path: Any, names: Sequence[str], stack: ExitStack) -> Scene:
    """Open a scene or, if it is none, a raster. If it is neither, say why it is no scene."""
    try:
        return open_scene(path, stack)
    except InputError as error:
        raster = None
        with suppress(InputError):
            raster = _lone_raster(path, {}, stack)
        if raster is None:
            raise
        if names:
            raise InputError(
                "variables are those of a Zarr product or a scene; a raster has only its values"
            ) from error
        return raster


def _default_role(scene: Scene, option: str) -> str:
    """Return the role of a scene's surface temperature, or else of its only band of values."""
    roles = [role for role in (*scene.bands, *scene.unusable) if role != "qa"]
    if "lst" in roles:
        return "lst"
    if len(roles) == 1:
        return roles[0]
    raise InputError(
        f"{scene.id} is not a Zarr product, and holds no surface temperature; make a product "
        f"with `run`, or name a band with {option}: {listed(scene.bands)}"
    )


def _lone_raster(path: Any, options: dict[str, str], stack: ExitStack) -> Scene:
    """Open a raster as a scene of one band, with the time in its tags or its name."""
    name = path_or_url(path).name
    band = open_with_options(_LABEL, path, options, stack)
    band, assumptions = _with_meaning(band, name, has_user_scale="scale" in options)

    time = None
    if is_tiff(name):
        from tilestream.io.formats.tiff.geotiff import open_geotiff

        time = time_in_tags(open_geotiff(File.at(path_or_url(path))).tags)
    time = time or time_in_product_name(name)
    scene = Scene(name, None, time, bands={LONE_VARIABLE: band}, warnings=assumptions)

    guess = None if time else date_in_any_name(posixpath.splitext(name)[0])
    if guess is None:
        return scene
    warning = f"{name} states no date, so it is taken to be of {guess[:10]}, by its name"
    return replace(scene, datetime=guess, warnings=(*assumptions, warning))


def array_with_meaning(band: Band, group: CfGroup) -> Band:
    """Interpret an array of a group that another program wrote, and warn of what is assumed."""
    if group.provenance:
        return band
    band, assumptions = _with_meaning(band, group.name)
    for text in assumptions:
        warnings.warn(text, TilestreamWarning, stacklevel=2)
    return band


def _with_meaning(band: Band, owner: str, has_user_scale: bool = False) -> Interpreted:
    """Give a band that has no role the scale and units that its own name implies, if any.

    `owner` is the name of its file or store.
    """
    name = first_known(band.names)
    role = name.role
    if role is None and name.level is Level.SURFACE:
        role = "red"  # it is a reflectance, and a product stores all of those alike
    if role is None or role == "qa":
        return Interpreted(band)
    return interpret(role, band, None, hints_from(band.names, owner, None), has_user_scale)
