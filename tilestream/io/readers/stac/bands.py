"""Which asset of a STAC item has which role, and what its values mean."""

import re
from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

from tilestream.io.readers.band_names import is_role
from tilestream.io.readers.landsat.calibration import LEVEL_2_LAYERS
from tilestream.io.readers.stac.item import AssetBand, BandFields, ItemDocument, Properties
from tilestream.model.errors import InputError
from tilestream.model.scene import Band, is_thermal
from tilestream.model.sensor import Sensor, find_sensor
from tilestream.model.units import RADIANCE

# The roles of those of STAC's common names that are not roles themselves.
_OPTICAL_ROLES = {"nir08": "nir", "swir16": "swir1", "swir22": "swir2"}
_THERMAL_ROLES = {"lwir": "tir1", "lwir11": "tir1", "lwir12": "tir2"}
_USUAL_WAVELENGTHS = {"tir1": 11.0, "tir2": 12.0}  # um
# The roles of Landsat's Level-2 layers, by the keys that catalogues give them: trad, urad, ...
_LANDSAT_LAYER_ROLES = {
    layer.suffix.removeprefix("ST_").lower(): role for role, layer in LEVEL_2_LAYERS.items()
}
# The inputs of recipes that an asset of the same name supplies.
_RECIPE_INPUT = re.compile(
    r"water_vapour|air_temperature|landcover|dem|(transmittance|(up|down)welling|emissivity)_tir\d"
)
# Words that show an asset to be a surface temperature: "Surface Temperature", LST or ST_B10.
SURFACE_TEMPERATURE = re.compile(r"surface[\W_]*temp|(?<![a-z])(lst|st_b\d+)(?![a-z])", re.I)
_UNITS = {"watt/steradian/square_meter/micrometer": RADIANCE, "kelvin": "K"}


class _NameKind(IntEnum):
    """The kinds of name that give a band a role, from the strongest."""

    LANDSAT_LAYER = 0
    ROLE = 1
    COMMON_NAME = 2


class _RoleClaim(NamedTuple):
    """A role that one of a band's names implies. Claims of a lower `rank` are granted first."""

    rank: tuple[_NameKind, bool, int]
    role: str
    band: AssetBand


def sensor_of(properties: Properties) -> Sensor | None:
    """Return the sensor that an item names by its platform, its instrument or both, if any."""
    platform = properties.platform or ""
    instruments = properties.instruments or []
    combined = [f"{platform}-{instrument}" for instrument in instruments]  # terra-modis
    for name in (platform, *combined, *instruments):
        sensor = find_sensor(name)
        if sensor:
            return sensor
    return None


def is_landsat(sensor: Sensor | None) -> bool:
    return sensor is not None and sensor.name.startswith("landsat")


def assign_roles(bands: Sequence[AssetBand], sensor: Sensor | None) -> dict[str, AssetBand]:
    """Choose the band of each role. No band gets more than one.

    Where several bands claim a role, the kind of name decides. After that, a file of one band
    counts before a file of many, and an asset's key before a band's common name and its name.
    """
    multiband_keys = {band.key for band in bands if band.index > 0}
    claims = []
    for band in bands:
        is_multiband = band.key in multiband_keys
        key = "" if is_multiband else _bare_key(band)  # a key does not say which band it means
        names = (key, band.fields.common_name or "", band.fields.name or "")
        for position, name in enumerate(names):
            kind_and_role = _role_of_name(name.lower(), band, sensor)
            if kind_and_role:
                kind, role = kind_and_role
                claims.append(_RoleClaim((kind, is_multiband, position), role, band))

    roles: dict[str, AssetBand] = {}
    for claim in sorted(claims, key=lambda claim: claim.rank):
        band_has_role = any(claim.band is band for band in roles.values())
        if not band_has_role and claim.role not in roles:
            roles[claim.role] = claim.band
    return roles


def _bare_key(band: AssetBand) -> str:
    """Return the key of a band's asset in lower case, without the `.tif` that some have."""
    return band.key.lower().removesuffix(".tif")


def _landsat_layer_role(name: str) -> str | None:
    """Return the role of a Level-2 layer, such as `trad` or `st_trad`; None for other names."""
    return _LANDSAT_LAYER_ROLES.get(name.removeprefix("st_"))


def _role_of_name(
    name: str, band: AssetBand, sensor: Sensor | None
) -> tuple[_NameKind, str] | None:
    """Return what kind of name one of a band's names is, and the role that it implies, if any."""
    layer_role = _landsat_layer_role(name)
    if layer_role and is_landsat(sensor):
        return _NameKind.LANDSAT_LAYER, layer_role
    if name == "qa_pixel":
        return _NameKind.LANDSAT_LAYER, "qa"
    if name == "qa" and "ST_QA" in band.asset.file_name.upper():
        return None  # some catalogues' key for the uncertainty of Landsat's temperature
    if is_role(name) or _RECIPE_INPUT.fullmatch(name):
        return _NameKind.ROLE, name
    if name in _OPTICAL_ROLES:
        return _NameKind.COMMON_NAME, _OPTICAL_ROLES[name]
    if name in _THERMAL_ROLES:
        return _NameKind.COMMON_NAME, _thermal_role(name, band.fields, sensor)
    return None


def _thermal_role(common_name: str, fields: BandFields, sensor: Sensor | None) -> str:
    """Return the role of a thermal band.

    If the sensor has more than two, `tir1` need not be at 11 um, so the nearest in wavelength is
    taken.
    """
    usual_role = _THERMAL_ROLES[common_name]
    if sensor is None:
        return usual_role
    wavelength = fields.center_wavelength or _USUAL_WAVELENGTHS[usual_role]
    distances = {}
    for role, band in sensor.bands.items():
        if is_thermal(role) and band.wavelength:
            distances[role] = abs(band.wavelength - wavelength)
    if len(distances) <= 2:
        return usual_role
    return min(distances, key=lambda role: distances[role])


def with_item_metadata(
    band: Band, source: AssetBand, role: str, item: ItemDocument, sensor: Sensor | None
) -> Band:
    """Return a band as its file gave it, with what the item states about it added.

    The item's scale, offset and units override the file's. `role` is empty if the band has none.
    """
    fields = source.fields
    if fields.scale == 0:
        raise InputError(f"the asset {source.key} of {item.id} has a scale of 0")

    layer_role = _landsat_layer_role(_bare_key(source))
    units: str | None
    if layer_role:
        units = LEVEL_2_LAYERS[layer_role].units
    else:
        units = _UNITS.get((fields.unit or "").lower(), fields.unit)
    may_be_temperature = not layer_role and units != RADIANCE
    is_corrected = may_be_temperature and _is_surface_product(source, item)

    # The sensor's own wavelength is preferred to the item's, and so is the file's.
    constants = {}
    sensor_has_band = sensor is not None and role in sensor.bands
    if fields.center_wavelength and not sensor_has_band:
        constants["wavelength"] = fields.center_wavelength
    constants.update(band.constants)

    is_qa_pixel = "qa_pixel" in f"{source.key} {source.asset.file_name}".lower()
    default_flag_scheme = "landsat-c2" if is_qa_pixel else None
    if is_qa_pixel or not units:
        units = band.units
    return replace(
        band,
        scale=fields.scale or band.scale,
        offset=band.offset if fields.offset is None else fields.offset,
        nodata=band.nodata if fields.nodata is None else (fields.nodata, *band.nodata),
        units=units,
        is_corrected=band.is_corrected or is_corrected,
        names=tuple(filter(None, (*band.names, fields.name, source.key))),
        flag_scheme=source.asset.flag_scheme or band.flag_scheme or default_flag_scheme,
        constants=constants,
    )


def _is_surface_product(source: AssetBand, item: ItemDocument) -> bool:
    """Return whether an item is of Level 2, or an asset's words call it a surface temperature."""
    if (item.properties.correction or "").startswith("L2") or "_L2S" in item.id:
        return True
    asset = source.asset
    words = f"{source.key} {source.fields.name} {asset.file_name} {asset.title} {asset.description}"
    return SURFACE_TEMPERATURE.search(words) is not None
