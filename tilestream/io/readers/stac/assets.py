"""Opens a STAC item as a scene: as a Landsat download, as one Zarr store, or asset by asset."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial

from tilestream.io.formats.tiff.geotiff import GeoTiff, open_geotiff, request_header
from tilestream.io.formats.zarr.arrays import OpenedGroup
from tilestream.io.readers.bands.product_hints import hints_from
from tilestream.io.readers.bands.roles import (
    BandOpener,
    OpenedScene,
    open_bands,
)
from tilestream.io.readers.bands.values import interpret, with_sampled_offset
from tilestream.io.readers.landsat.band_files import is_relevant
from tilestream.io.readers.landsat.bands import open_landsat
from tilestream.io.readers.landsat.filenames import is_mtl
from tilestream.io.readers.rasters.open_raster import open_if_group
from tilestream.io.readers.stac.bands import (
    SURFACE_TEMPERATURE,
    assign_roles,
    is_landsat,
    sensor_of,
    sentinel_2_offset,
    with_item_metadata,
)
from tilestream.io.readers.stac.item import (
    AssetBand,
    ItemDocument,
    bands_of_asset,
    datetime_of,
    parse,
    resolve_href,
)
from tilestream.io.storage.files import File, path_or_url
from tilestream.io.storage.locations import redact
from tilestream.model.errors import InputError
from tilestream.model.overpass import overpass_from_id
from tilestream.model.scene import OPTICAL, Band, Scene
from tilestream.model.sensor import Sensor

_OTHER_FORMATS = {
    ".nc": ("netCDF", "give the file itself, or for SLSTR Level 1 its .SEN3 folder"),
    ".hdf": ("HDF", "give the .hdf file itself"),
    ".jp2": ("JPEG 2000", "use a catalogue that has COGs, or convert them with gdal_translate"),
}


class _ItemAssets:
    """The assets of an item, each of which is opened when it is first needed."""

    def __init__(self, item: ItemDocument, item_file: File, stack: ExitStack) -> None:
        self.item = item
        self.label = item_file.label
        self.sensor = sensor_of(item)
        self._item_place = item_file.place
        self._stack = stack
        self._files: dict[str, File] = {}
        self._tiffs: dict[str, GeoTiff] = {}

    def file(self, key: str) -> File:
        """Return an asset's file, the same object each time, so that nothing is asked twice."""
        if key not in self._files:
            self._files[key] = File.at(path_or_url(self._location(key)))
        return self._files[key]

    def open_zarr(self, key: str) -> OpenedGroup:
        """Open a Zarr asset, whose href names a group or one array of a group."""
        location = self._location(key)
        opened = open_if_group(location, self._stack)
        if opened is None:
            raise InputError(f"{redact(location)} is not a Zarr store")
        return opened

    def band(self, source: AssetBand, role: str = "") -> Band:
        """Open one band of an asset, with what the item states about it."""
        band = self._zarr_band(source, role) if source.asset.is_zarr else self._tiff_band(source)
        return with_item_metadata(band, source, role, self.item, self.sensor)

    def _location(self, key: str) -> str:
        return resolve_href(self.item.assets[key].href, self._item_place)

    def _tiff_band(self, source: AssetBand) -> Band:
        """Open a band of a GeoTIFF. Its other bands share the opened file."""
        if source.key not in self._tiffs:
            self._tiffs[source.key] = open_geotiff(self.file(source.key))
        bands = self._tiffs[source.key].bands
        if source.index >= len(bands):
            raise InputError(f"{self.label} lists more bands for {source.key} than its file has")
        return bands[source.index]

    def _zarr_band(self, source: AssetBand, role: str) -> Band:
        """Open the array that the href, the band, the key or the role names, or the only one."""
        opened = self.open_zarr(source.key)
        group = opened.group
        images = group.images
        names = [opened.array_name, source.fields.name, source.key, role]
        if len(images) == 1:
            names.append(images[0])
        name = next((name for name in names if name in images), None)
        if not name:
            raise InputError(f"{group.name} has no array for the asset {source.key}")
        return group.band(name, role)


def open_item(file: File, text: str, stack: ExitStack) -> OpenedScene:
    """Open the item that `file` holds as `text`. Its scene is readable until `stack` closes."""
    item = parse(text, file.label)
    assets = _ItemAssets(item, file, stack)
    item_time = datetime_of(item.properties, file.label)
    bands: list[AssetBand] = []
    for key in item.assets:
        bands.extend(bands_of_asset(item, key))
    roles = assign_roles(bands, assets.sensor)

    named: Mapping[str, BandOpener] = _openers_by_name(assets, bands)
    opened = _open_as_landsat(assets, roles)
    if opened is None:
        if not bands:
            _refuse_other_formats(item, file.label)
        zarr_assets = [band for band in bands if band.asset.is_zarr and band.index == 0]
        # A store that holds all the bands describes the scene itself. Otherwise the item does.
        if zarr_assets and not any(_is_separate_band(band, roles) for band in roles.values()):
            opened = _open_as_store(assets, zarr_assets)
            named = opened.named
        else:
            opened = _open_each_asset(assets, roles)

    scene = _with_item_properties(opened.scene, item, assets.sensor, item_time)
    return replace(opened, scene=scene, named=named)


def _refuse_other_formats(item: ItemDocument, label: str) -> None:
    """Refuse an item whose data are in a format that is not read asset by asset."""
    for suffix, (kind, advice) in _OTHER_FORMATS.items():
        if any(asset.file_name.lower().endswith(suffix) for asset in item.assets.values()):
            raise InputError(
                f"the assets of {label} are {kind}, and only GeoTIFF and Zarr are read through "
                f"an item; {advice}"
            )


def _openers_by_name(assets: _ItemAssets, bands: Sequence[AssetBand]) -> dict[str, BandOpener]:
    """Return what opens each band by its name, and each asset's first band by the asset's key."""
    openers: dict[str, BandOpener] = {}
    for band in bands:
        if band.fields.name:
            openers[band.fields.name.lower()] = partial(assets.band, band)
    for band in bands:  # afterwards, so that a key overrides a name
        if band.key and band.index == 0:
            openers[band.key.lower()] = partial(assets.band, band)
    return openers


def _with_item_properties(
    scene: Scene, item: ItemDocument, sensor: Sensor | None, item_time: str
) -> Scene:
    """Give a scene the item's id, sensor and time, and its sun and overpass if it has none."""
    properties = item.properties
    time = item_time
    if scene.datetime and scene.datetime[: len("YYYY-MM-DD")] == properties.datetime:
        time = scene.datetime  # early items give the day alone

    constants = properties.model_dump(include={"sun_elevation", "sun_azimuth"}, exclude_none=True)
    constants.update(scene.constants)
    stated_sensor = scene.sensor or properties.platform
    return replace(
        scene,
        id=item.id,
        sensor=sensor.name if sensor else stated_sensor,
        datetime=time,
        constants=constants,
        overpass=scene.overpass or overpass_from_id(properties.product_name or ""),
    )


def _open_as_landsat(assets: _ItemAssets, roles: Mapping[str, AssetBand]) -> OpenedScene | None:
    """Open a Landsat item as a download is opened, or return None if it cannot be.

    It can if each band is a GeoTIFF of its own, and if the item has the MTL or else states no
    gains of its own.
    """
    if not is_landsat(assets.sensor):
        return None
    if any(band.index > 0 or band.asset.is_zarr for band in roles.values()):
        return None
    item = assets.item
    mtl_key = _mtl_key(item)
    states_gains = any(band.fields.scale is not None for band in roles.values())
    if mtl_key is None and states_gains:
        return None

    def find_by_role(role: str, listed_name: str | None) -> File | None:
        """Find a band whose file is not named as the USGS names it."""
        if role not in roles:
            return None
        band = roles[role]
        if role == "tir1" and SURFACE_TEMPERATURE.search(band.asset.file_name):
            return None  # it is corrected already, so it cannot stand in for the radiance
        return assets.file(band.key)

    files = []
    for key, asset in item.assets.items():
        if asset.is_data and is_relevant(asset.file_name):
            files.append(assets.file(key))
    mtl = assets.file(mtl_key) if mtl_key else None
    return open_landsat(files, assets.label, mtl, find_by_role, item.properties.sun_elevation)


def _mtl_key(item: ItemDocument) -> str | None:
    """Return the key of the asset that is the MTL, if there is one. Its text form is preferred."""
    keys = []
    for key, asset in item.assets.items():
        if is_mtl(asset.file_name) or is_mtl(key) or key.lower() == "mtl":
            keys.append(key)
    for key in keys:
        if "txt" in item.assets[key].file_name:
            return key
    return keys[0] if keys else None


def _is_separate_band(band: AssetBand, roles: Mapping[str, AssetBand]) -> bool:
    """Return whether a band is a GeoTIFF's or a lone array, and not one that a store lists."""
    if not band.asset.is_zarr:
        return True
    roles_in_asset = [role for role, other in roles.items() if other.key == band.key]
    return len(roles_in_asset) == 1 and band.index == 0


def _open_as_store(assets: _ItemAssets, zarr_assets: Sequence[AssetBand]) -> OpenedScene:
    """Open an item's one Zarr store as the scene. Among several, one may be marked as the data."""
    marked_as_data = [store for store in zarr_assets if "data" in (store.asset.roles or ())]
    stores = marked_as_data or zarr_assets
    if len(stores) > 1:
        keys = ", ".join(store.key for store in stores)
        raise InputError(f"{assets.label} has several Zarr assets ({keys}); give the URL of one")
    group = assets.open_zarr(stores[0].key).group
    scene = group.scene(fallback_id="")  # the caller gives it the item's id
    arrays = {name.lower(): partial(group.band, name) for name in group.images}
    return OpenedScene(scene, named=arrays)


def _open_each_asset(assets: _ItemAssets, roles: Mapping[str, AssetBand]) -> OpenedScene:
    """Open the band of each role. Counts that have no scale get the sensor's standard gains."""
    # All the headers are requested first, so that they take the time of one.
    for source in roles.values():
        if not source.asset.is_zarr:
            with suppress(InputError):  # it is raised again when the band is opened
                request_header(assets.file(source.key))

    warnings: list[str] = []
    hints = hints_from(assets.item.assets, assets.item.id, assets.sensor)
    hints = replace(hints, offset=sentinel_2_offset(assets.item))
    optical = [partial(assets.band, roles[role], role) for role in OPTICAL if role in roles]
    hints = with_sampled_offset(hints, optical)

    def open_band(role: str) -> Band:
        """Open one band, and note what was assumed."""
        band = assets.band(roles[role], role)
        band, gain_warnings = interpret(role, band, assets.sensor, hints)
        warnings.extend(gain_warnings)
        return band

    bands, unusable = open_bands({role: partial(open_band, role) for role in roles})
    # The caller adds the item's sensor and time.
    scene = Scene(
        assets.item.id,
        sensor=None,
        datetime=None,
        bands=bands,
        unusable=unusable,
        warnings=tuple(warnings),
    )
    return OpenedScene(scene)
