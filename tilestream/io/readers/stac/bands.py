"""Which asset of a STAC item has which role, and what its values mean."""

import re
from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

from tilestream.io.readers.bands.named_roles import roles_by_number
from tilestream.io.readers.bands.names import (
    COMMON_NAMES,
    LANDSAT_LAYERS,
    ProductSeries,
    is_role,
    parse_band_name,
)
from tilestream.io.readers.landsat.calibration import LEVEL_2_LAYERS
from tilestream.io.readers.sentinel2 import products as sentinel_2
from tilestream.io.readers.stac.item import AssetBand, BandFields, ItemDocument
from tilestream.model.errors import InputError
from tilestream.model.scene import OPTICAL, Band, is_thermal
from tilestream.model.sensor import Sensor, find_sensor
from tilestream.model.units import RADIANCE

_USUAL_WAVELENGTHS = {"tir1": 11.0, "tir2": 12.0}  # um
# Where each optical role lies, in um, with room for every sensor's band of that name.
_OPTICAL_RANGES = {
    "blue": (0.40, 0.53),
    "green": (0.50, 0.61),
    "red": (0.60, 0.70),
    "nir": (0.74, 1.00),
    "nir2": (1.20, 1.30),
    "swir1": (1.50, 1.80),
    "swir2": (2.00, 2.45),
}
_THERMAL_RANGE = (7.0, 15.0)
_SAME_BAND = 0.15  # um between a stated wavelength and the sensor's own
_NUMBERED_SENSORS = ("sentinel-2", "hls-l30", "hls-s30")  # whose items go by bands' numbers
# The inputs of recipes that an asset of the same name supplies.
_RECIPE_INPUT = re.compile(
    r"water_vapour|air_temperature|landcover|dem|(transmittance|(up|down)welling|emissivity)_tir\d"
)
# Words that show an asset to be a surface temperature: "Surface Temperature", LST or ST_B10.
SURFACE_TEMPERATURE = re.compile(r"surface[\W_]*temp|(?<![a-z])(lst|st_b\d+)(?![a-z])", re.I)
_UNITS = {"watt/steradian/square_meter/micrometer": RADIANCE, "kelvin": "K"}


class _NameKind(IntEnum):
    """The kinds of name that give a band a role, from the strongest."""

    PRODUCT_LAYER = 0
    ROLE = 1
    COMMON_NAME = 2
    WAVELENGTH = 3


class _RoleClaim(NamedTuple):
    """A role that one of a band's names implies. Claims of a lower `rank` are granted first."""

    rank: tuple[_NameKind, bool, int]
    role: str
    band: AssetBand


def sensor_of(item: ItemDocument) -> Sensor | None:
    """Return the sensor that an item names by its platform, its instrument or its id, if any."""
    properties = item.properties
    by_id = sentinel_2.sensor_name_in([item.id]) or ""
    if by_id.startswith("hls-"):  # its platform is the satellite, whose own products differ
        return find_sensor(by_id)
    platform = properties.platform or ""
    instruments = properties.instruments or []
    combined = [f"{platform}-{instrument}" for instrument in instruments]  # terra-modis
    for name in (platform, *combined, *instruments, by_id):
        sensor = find_sensor(name)
        if sensor:
            return sensor
    return None


def sentinel_2_offset(item: ItemDocument) -> float | None:
    """Return the offset that the counts of a Sentinel-2 item still need, if the item tells."""
    properties = item.properties
    if properties.is_offset_applied:
        return 0.0
    offset = sentinel_2.offset_of_baseline(str(properties.baseline))
    if offset is not None:
        return offset
    return sentinel_2.offset_in_names([item.id, properties.product_name or ""])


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
                is_common_name = kind is _NameKind.COMMON_NAME or position == 1
                if is_common_name and not _fits_wavelength(role, band.fields):
                    kind = _NameKind.WAVELENGTH
                    role = _optical_role(band.fields)
                if role:
                    claims.append(_RoleClaim((kind, is_multiband, position), role, band))
        thermal_role = _role_among_many_thermal(band, sensor)
        if thermal_role:
            claims.append(_RoleClaim((_NameKind.WAVELENGTH, is_multiband, 0), thermal_role, band))

    roles: dict[str, AssetBand] = {}
    for claim in sorted(claims, key=lambda claim: claim.rank):
        band_has_role = any(claim.band is band for band in roles.values())
        if not band_has_role and claim.role not in roles:
            roles[claim.role] = claim.band
    return roles


def _wavelength(fields: BandFields) -> float | None:
    """Return a band's stated wavelength in um, although some items give it in nm."""
    stated = fields.center_wavelength
    return stated / 1000 if stated and stated > 100 else stated


def _fits_wavelength(role: str, fields: BandFields) -> bool:
    """Return whether a band may have a role, by the wavelength that it states, if any."""
    wavelength = _wavelength(fields)
    limits = _THERMAL_RANGE if is_thermal(role) else _OPTICAL_RANGES.get(role)
    return not wavelength or not limits or limits[0] <= wavelength <= limits[1]


def _optical_role(fields: BandFields) -> str:
    """Return the optical role at a band's stated wavelength, or an empty text."""
    return next((role for role in _OPTICAL_RANGES if _fits_wavelength(role, fields)), "")


def _is_emissivity(band: AssetBand) -> bool:
    """Return whether a band is an emissivity, which has the wavelength of a thermal band."""
    return "emis" in f"{band.key} {band.fields.name}".lower()


def _role_among_many_thermal(band: AssetBand, sensor: Sensor | None) -> str | None:
    """Return a band's role by its wavelength, if the sensor has more than common names cover."""
    wavelength = _wavelength(band.fields)
    if sensor is None or "tir3" not in sensor.bands or not wavelength or _is_emissivity(band):
        return None
    for role, own in sensor.bands.items():
        if is_thermal(role) and own.wavelength and abs(own.wavelength - wavelength) < _SAME_BAND:
            return role
    return None


def _product_layer_role(name: str, sensor: Sensor | None) -> str | None:
    """Return the role that a name has in a product of MODIS, Sentinel-2 or HLS, if any."""
    parsed = parse_band_name(name)
    if parsed is None:
        return None
    if (
        parsed.series is ProductSeries.MODIS
        or parsed.role == "lst"
        or parsed.flag_scheme == "mod09-state"
    ):
        return parsed.role
    if sensor is None or sensor.name not in _NUMBERED_SENSORS:
        return None
    own_series = ProductSeries.SENTINEL_2 if sensor.name == "sentinel-2" else ProductSeries.HLS
    if parsed.series is own_series:
        return parsed.role
    return roles_by_number(sensor).get(parsed.number or "")


def _bare_key(band: AssetBand) -> str:
    """Return the key of a band's asset in lower case, without the `.tif` that some have."""
    return band.key.lower().removesuffix(".tif")


def _landsat_layer_role(name: str) -> str | None:
    """Return the role of a Level-2 layer, such as `trad` or `st_trad`; None for other names."""
    return LANDSAT_LAYERS.get(name.removeprefix("st_"))


def _role_of_name(
    name: str, band: AssetBand, sensor: Sensor | None
) -> tuple[_NameKind, str] | None:
    """Return what kind of name one of a band's names is, and the role that it implies, if any."""
    layer_role = _landsat_layer_role(name)
    if layer_role and is_landsat(sensor):
        return _NameKind.PRODUCT_LAYER, layer_role
    if name == "qa_pixel":
        return _NameKind.PRODUCT_LAYER, "qa"
    product_role = _product_layer_role(name, sensor)
    if product_role:
        return _NameKind.PRODUCT_LAYER, product_role
    if name == "qa" and "ST_QA" in band.asset.file_name.upper():
        return None  # some catalogues' key for the uncertainty of Landsat's temperature
    if is_role(name) or _RECIPE_INPUT.fullmatch(name):
        return _NameKind.ROLE, name
    if COMMON_NAMES.get(name) in OPTICAL:
        return _NameKind.COMMON_NAME, COMMON_NAMES[name]
    if name in COMMON_NAMES and not _is_emissivity(band):
        return _NameKind.COMMON_NAME, _thermal_role(name, band.fields, sensor)
    return None


def _thermal_role(common_name: str, fields: BandFields, sensor: Sensor | None) -> str:
    """Return the role of a thermal band.

    If the sensor has more than two, `tir1` need not be at 11 um, so the nearest in wavelength is
    taken.
    """
    usual_role = COMMON_NAMES[common_name]
    if sensor is None:
        return usual_role
    wavelength = _wavelength(fields) or _USUAL_WAVELENGTHS[usual_role]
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
    wavelength = _wavelength(fields)
    if wavelength and not sensor_has_band:
        constants["wavelength"] = wavelength
    constants.update(band.constants)

    is_qa_pixel = "qa_pixel" in f"{source.key} {source.asset.file_name}".lower()
    default_flag_scheme = "landsat-c2" if is_qa_pixel else None
    if is_qa_pixel or not units:
        units = band.units
    band = replace(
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
    if sensor and sensor.name == "sentinel-2" and _is_reflectance(source, role):
        return _with_sentinel_2_offset(band, source, item)
    return band


def _is_reflectance(source: AssetBand, role: str) -> bool:
    """Return whether a band of Sentinel-2 is one of the instrument's, and not a mask or a gas."""
    parsed = parse_band_name(source.fields.name or source.key)
    is_numbered = parsed is not None and parsed.number is not None
    return role in OPTICAL or is_numbered or source.fields.center_wavelength is not None


def _with_sentinel_2_offset(band: Band, source: AssetBand, item: ItemDocument) -> Band:
    """Give a band its baseline's offset, unless it states its own.

    Earth Search lists an offset even where it says that it has applied it, and that one is ignored.
    """
    offset = sentinel_2_offset(item)
    states_offset = source.fields.offset is not None or band.offset != 0
    if offset is None or (
        states_offset and band.scale != 1 and not item.properties.is_offset_applied
    ):
        return band
    return sentinel_2.with_offset(band, offset)


def _is_surface_product(source: AssetBand, item: ItemDocument) -> bool:
    """Return whether an item is of Level 2, or an asset's words call it a surface temperature."""
    if (item.properties.correction or "").startswith("L2") or "_L2S" in item.id:
        return True
    asset = source.asset
    words = f"{source.key} {source.fields.name} {asset.file_name} {asset.title} {asset.description}"
    return SURFACE_TEMPERATURE.search(words) is not None
