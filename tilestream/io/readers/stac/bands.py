"""Which asset of a STAC item is which band, and what its values mean."""

import re
from dataclasses import replace

from tilestream.io.readers.band_roles import is_role
from tilestream.io.readers.landsat.calibration import LEVEL_2
from tilestream.io.readers.stac.item import BandFields, Item, Properties, Source
from tilestream.model.errors import InputError
from tilestream.model.scene import Band, is_thermal
from tilestream.model.sensor import Sensor, find_sensor
from tilestream.model.units import RADIANCE

_COMMON = {"nir08": "nir", "swir16": "swir1", "swir22": "swir2"}
_THERMAL = {"lwir": ("tir1", 11.0), "lwir11": ("tir1", 11.0), "lwir12": ("tir2", 12.0)}
_LAYERS = {layer.suffix.removeprefix("ST_").lower(): role for role, layer in LEVEL_2.items()}
_INPUT = re.compile(
    r"water_vapour|air_temperature|landcover|dem|(transmittance|(up|down)welling|emissivity)_tir\d"
)
SURFACE = re.compile(r"surface[\W_]*temp|(?<![a-z])(lst|st_b\d+)(?![a-z])", re.I)
_UNITS = {"watt/steradian/square_meter/micrometer": RADIANCE, "kelvin": "K"}


def sensor_of(about: Properties) -> Sensor | None:
    platform, instruments = about.platform or "", about.instruments or []
    names = (platform, *(f"{platform}-{name}" for name in instruments), *instruments)
    return next(filter(None, map(find_sensor, names)), None)


def roles_of(sources: list[Source], sensor: Sensor | None) -> dict[str, Source]:
    """An asset's key counts before a band's name, and a file of one band before one of many."""
    is_landsat = bool(sensor and sensor.name.startswith("landsat"))
    stacks = {source.key for source in sources if source.index}
    ranked = []
    for source in sources:
        key = source.key.lower().removesuffix(".tif")
        common = (source.about.common_name or "").lower()
        names = ["" if source.key in stacks else key, common, (source.about.name or "").lower()]
        for rank, name in enumerate(names):
            order = source.key in stacks, rank
            if is_landsat and (layer := _LAYERS.get(name.removeprefix("st_"))):
                ranked.append(((0, *order), layer, source))
            elif name == "qa_pixel":
                ranked.append(((0, *order), "qa", source))
            elif name == "qa" and "ST_QA" in source.asset.file_name.upper():
                continue  # some catalogues' key for the uncertainty of Landsat's temperature
            elif is_role(name) or _INPUT.fullmatch(name):
                ranked.append(((1, *order), name, source))
            elif name in _COMMON:
                ranked.append(((2, *order), _COMMON[name], source))
            elif name in _THERMAL:
                ranked.append(((2, *order), _thermal_role(name, source.about, sensor), source))
    roles: dict[str, Source] = {}
    for _, role, source in sorted(ranked, key=lambda found: found[0]):
        if not any(source is taken for taken in roles.values()):
            roles.setdefault(role, source)
    return roles


def _thermal_role(name: str, about: BandFields, sensor: Sensor | None) -> str:
    """The sensor's nearest band, since `tir1` is not always at 11 um."""
    role, usual = _THERMAL[name]
    wanted, bands = about.center_wavelength or usual, sensor.bands if sensor else {}
    gaps = {
        r: abs(b.wavelength - wanted) for r, b in bands.items() if is_thermal(r) and b.wavelength
    }
    return min(gaps, key=gaps.__getitem__) if len(gaps) > 2 else role


def describe(band: Band, source: Source, role: str, item: Item, sensor: Sensor | None) -> Band:
    about, asset = source.about, source.asset
    if about.scale == 0:
        raise InputError(f"the asset {source.key} of {item.id} has a scale of 0")
    layer = _LAYERS.get(source.key.lower().removesuffix(".tif").removeprefix("st_"))
    units = LEVEL_2[layer].units if layer else _UNITS.get((about.unit or "").lower(), about.unit)
    words = f"{source.key} {about.name} {asset.file_name} {asset.title} {asset.description}"
    level_2 = (item.properties.correction or "").startswith("L2") or "_L2S" in item.id
    surface = not layer and units != RADIANCE and (level_2 or bool(SURFACE.search(words)))
    own = about.center_wavelength and not (sensor and role in sensor.bands)
    wavelength = {"wavelength": about.center_wavelength} if about.center_wavelength and own else {}
    qa_pixel = "qa_pixel" in f"{source.key} {asset.file_name}".lower()
    return replace(
        band,
        scale=about.scale or band.scale,
        offset=band.offset if about.offset is None else about.offset,
        nodata=band.nodata if about.nodata is None else (about.nodata, *band.nodata),
        units=band.units if qa_pixel else units or band.units,
        is_corrected=band.is_corrected or surface,
        flag_scheme=asset.flag_scheme or band.flag_scheme or ("landsat-c2" if qa_pixel else None),
        constants=wavelength | {**band.constants},
    )
