"""Opens whatever names a scene, with the first reader that accepts it."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from tilestream.io.readers.bands.named_roles import (
    has_numbered_names,
    sensor_in_names,
    with_named_roles,
)
from tilestream.io.readers.bands.names import parse_band_name
from tilestream.io.readers.bands.roles import OpenedScene, finish_scene, map_role
from tilestream.io.readers.rasters.open_raster import existing_location, is_xarray, is_zarr
from tilestream.io.readers.registry import installed_readers
from tilestream.io.readers.scene_files import SceneFiles
from tilestream.io.readers.scene_time import date_in_any_name, time_in_product_name
from tilestream.io.readers.zarr.reader import scene_of_group
from tilestream.io.storage.locations import is_url, normalise
from tilestream.model.errors import InputError
from tilestream.model.scene import Scene
from tilestream.model.sensor import Sensor


def import_reader(source: object) -> None:
    """Import the readers, GDAL and the web client ahead of a timed run, if it will need them."""
    if not isinstance(source, str | os.PathLike):
        return
    location = normalise(source)
    is_store = ".zarr" in location if is_url(location) else is_zarr(location)
    if not is_store:
        list(installed_readers())
        import_module("tilestream.io.formats.tiff.geotiff")
    if location.startswith(("http://", "https://")):
        import_module("fsspec.implementations.http")


def open_scene(
    source: Any,
    stack: ExitStack,
    sensor: str | os.PathLike[str] | None = None,
    bands: Mapping[str, Any] | None = None,
) -> Scene:
    """Open a path, a URL or an xarray object as a scene, which is readable until `stack` closes.

    `sensor` is the name or the file of the sensor, for a scene that does not state it. `bands`
    maps roles to bands of the scene or to other rasters.
    """
    mapping = {role.lower(): choice for role, choice in (bands or {}).items()}
    options = {key: mapping.pop(key) for key in [*mapping] if installed_readers().is_own_key(key)}
    opened = _open(source, stack, mapping, options)
    scene = opened.scene
    known_sensor = _sensor_of(scene, sensor)
    if not opened.has_roles:
        known_sensor = known_sensor or _sensor_by_names(opened)
        scene = _with_time_from_names(with_named_roles(opened, known_sensor, mapping), opened)

    for role, choice in mapping.items():
        scene = map_role(scene, role, choice, opened, known_sensor, stack)
    if not scene.bands and not scene.unusable:
        raise _no_roles_error(opened, known_sensor)
    return finish_scene(scene, known_sensor)


def _open(
    source: Any, stack: ExitStack, mapping: dict[str, Any], options: dict[str, Any]
) -> OpenedScene:
    """Open a scene as it is stored, before the user's `mapping` of roles is applied."""
    if is_xarray(source):
        from tilestream.io.writers.xarray_dataset import group_of

        return scene_of_group(group_of(source))

    files = SceneFiles(existing_location(source), stack, mapping)
    files.options = options
    readers = installed_readers()
    for reader in readers:
        if reader.accepts(files):
            opened = reader.open(files)
            if isinstance(opened, Scene):
                return OpenedScene(opened, folder=files.folder)
            return opened

    *formats, last = [reader.description for reader in readers if reader.description]
    message = f"{files.place} is not a scene that tilestream reads: {', '.join(formats)}, or {last}"
    raise InputError("; ".join([message, *readers.problems]))


def _sensor_by_names(opened: OpenedScene) -> Sensor | None:
    """Return the sensor that the names of a scene and its bands tell, unless it states one."""
    if opened.scene.sensor:
        return None
    return sensor_in_names([opened.scene.id, *opened.named])


def _with_time_from_names(scene: Scene, opened: OpenedScene) -> Scene:
    """Give a scene that states no time the one in its own name or in those of its bands."""
    if scene.datetime:
        return scene
    known_names = [name for name in opened.named if parse_band_name(name)]
    time = time_in_product_name(scene.id) or time_in_product_name(" ".join(known_names))
    if time:
        return replace(scene, datetime=time)
    time = date_in_any_name(scene.id)
    if time is None:
        return scene
    warning = f"{scene.id} states no date, so it is taken to be of {time[:10]}, by its name"
    return replace(scene, datetime=time, warnings=(*scene.warnings, warning))


def _no_roles_error(opened: OpenedScene, sensor: Sensor | None) -> InputError:
    """Return the error for a scene none of whose bands has a role, with the advice that fits."""
    problem = f"no band of {opened.scene.id} has a known role"
    if sensor is None and has_numbered_names(opened.named):
        return InputError(
            f"{problem}, since their numbers depend on the sensor; name it, as in "
            "--sensor landsat-8"
        )
    return InputError(
        f"{problem}; give one scene's own folder, MTL file or archive, or name the roles with "
        "--sensor and --band ROLE=..."
    )


def _sensor_of(scene: Scene, given: str | os.PathLike[str] | None) -> Sensor | None:
    """Return the sensor that the user names, or else the scene's; refuse two that differ."""
    readers = installed_readers()
    stated = readers.find_sensor(scene.sensor)
    if not given:
        return stated
    sensor = readers.load_sensor(Path(given))
    # A user's own file may describe any sensor, under a name of its own.
    if stated and sensor.name != stated.name and readers.find_sensor(sensor.name):
        raise InputError(f"{scene.id} says that it is from {stated.name}, not from {sensor.name}")
    return sensor
