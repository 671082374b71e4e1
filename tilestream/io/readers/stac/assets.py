"""Opens a STAC item as a scene."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache, partial

from tilestream.io.formats.tiff.geotiff import open_geotiff, request_header
from tilestream.io.readers.band_roles import OpenedScene, gather, with_standard_gains
from tilestream.io.readers.landsat import bands as landsat
from tilestream.io.readers.open_raster import as_group
from tilestream.io.readers.stac.bands import SURFACE, describe, roles_of, sensor_of
from tilestream.io.readers.stac.item import Item, Source, moment_of, parse, resolve, sources_of
from tilestream.io.storage.files import File, path_or_url
from tilestream.io.storage.locations import redact
from tilestream.model.errors import InputError
from tilestream.model.overpass import overpass_from_id
from tilestream.model.scene import Band, Scene
from tilestream.model.sensor import Sensor


def is_stac(text: str) -> bool:
    return re.search(r'"(stac_version|assets)"\s*:', text) is not None


def open_item(file: File, text: str, stack: ExitStack) -> OpenedScene:
    item = parse(text, file.label)
    about = item.properties
    sensor, when = sensor_of(about), moment_of(about, file.label)
    sources = [source for key in item.assets for source in sources_of(item, key)]
    roles = roles_of(sources, sensor)

    @cache
    def file_of(key: str) -> File:
        return File.at(path_or_url(resolve(item.assets[key].href, file.place)))

    tiff_of = cache(lambda key: open_geotiff(file_of(key)))

    def stored(source: Source, role: str = "") -> Band:
        if source.asset.is_zarr:
            return _array(resolve(source.asset.href, file.place), source, role, stack)
        bands: list[Band] = tiff_of(source.key).bands
        if source.index >= len(bands):
            raise InputError(f"{file.label} lists more bands for {source.key} than its file has")
        return bands[source.index]

    def described(source: Source, role: str = "") -> Band:
        return describe(stored(source, role), source, role, item, sensor)

    names = [(s.about.name, s) for s in sources] + [(s.key, s) for s in sources if not s.index]
    named: Mapping[str, Callable[[], Band]]
    named = {name.lower(): partial(described, source) for name, source in names if name}
    opened = _landsat(item, sensor, roles, file_of, file.label)
    stores = [s for s in sources if s.asset.is_zarr and not s.index]
    if opened is None and stores and not any(_is_array(s, roles) for s in roles.values()):
        opened = _store(stores, file, stack)
        named = opened.named
    elif opened is None:
        _request_headers(roles.values(), file_of)
        opened = _assets({r: partial(described, s, r) for r, s in roles.items()}, sensor, item.id)
    scene = opened.scene
    if scene.datetime and scene.datetime[:10] == about.datetime:
        when = scene.datetime  # early items give the day alone
    sun = about.model_dump(include={"sun_elevation", "sun_azimuth"}, exclude_none=True)
    name = sensor.name if sensor else scene.sensor or about.platform
    overpass = scene.overpass or overpass_from_id(about.product_name or "")
    scene = replace(scene, id=item.id, sensor=name, datetime=when, overpass=overpass)
    return replace(opened, scene=replace(scene, constants=sun | {**scene.constants}), named=named)


def _request_headers(sources: Iterable[Source], file_of: Callable[[str], File]) -> None:
    """Asks for the headers of all these GeoTIFFs at once."""
    for source in sources:
        if not source.asset.is_zarr:
            with suppress(InputError):  # it is raised again when the band is opened
                request_header(file_of(source.key))


def _assets(
    openers: Mapping[str, Callable[[], Band]], sensor: Sensor | None, name: str
) -> OpenedScene:
    warnings: list[str] = []

    def calibrated(role: str) -> Band:
        band, notes = with_standard_gains(role, openers[role](), sensor)
        warnings.extend(notes)
        return band

    bands, unusable = gather({role: partial(calibrated, role) for role in openers})
    return OpenedScene(Scene(name, None, None, bands, unusable, warnings=tuple(warnings)))


def _landsat(
    item: Item,
    sensor: Sensor | None,
    roles: Mapping[str, Source],
    file_of: Callable[[str], File],
    label: str,
) -> OpenedScene | None:
    """As a download is read, if the item has the MTL, or else states no gains of its own."""
    if not (sensor and sensor.name.startswith("landsat")):
        return None
    mtls = [
        key
        for key, asset in item.assets.items()
        if landsat.is_mtl(asset.file_name) or landsat.is_mtl(key) or key.lower() == "mtl"
    ]
    if any(s.index or s.asset.is_zarr for s in roles.values()) or not (
        mtls or all(source.about.scale is None for source in roles.values())
    ):
        return None
    mtl = min(mtls, key=lambda key: "txt" not in item.assets[key].file_name, default=None)
    keys = [k for k, a in item.assets.items() if a.is_data and landsat.is_relevant(a.file_name)]

    def by_role(role: str, listed: str | None) -> File | None:
        if role not in roles or (role == "tir1" and SURFACE.search(roles[role].asset.file_name)):
            return None
        return file_of(roles[role].key)

    return landsat.open_landsat(
        [file_of(key) for key in keys],
        label,
        file_of(mtl) if mtl else None,
        by_role,
        item.properties.sun_elevation,
    )


def _is_array(source: Source, roles: Mapping[str, Source]) -> bool:
    """Whether an asset is one band, and not a store that lists its bands."""
    alone = sum(other.key == source.key for other in roles.values()) == 1
    return not source.asset.is_zarr or (alone and not source.index)


def _array(location: str, source: Source, role: str, stack: ExitStack) -> Band:
    if not (found := as_group(location, stack)):
        raise InputError(f"{redact(location)} is not a Zarr store")
    group, images = found[0], found[0].images
    names = (found[1], source.about.name, source.key, role, *images[: len(images) == 1])
    if not (name := next((name for name in names if name in images), None)):
        raise InputError(f"{group.name} has no array for the asset {source.key}")
    return group.band(name, role)


def _store(stores: list[Source], file: File, stack: ExitStack) -> OpenedScene:
    data = [source for source in stores if "data" in (source.asset.roles or ())] or stores
    if len(data) > 1:
        keys = ", ".join(source.key for source in data)
        raise InputError(f"{file.label} has several Zarr assets ({keys}); give the URL of one")
    location = resolve(data[0].asset.href, file.place)
    if not (found := as_group(location, stack)):
        raise InputError(f"{redact(location)} is not a Zarr store")
    group = found[0]
    return OpenedScene(group.scene(""), {n.lower(): partial(group.band, n) for n in group.images})
