"""What a band's name says about it: its role or number, and how far it has been processed.

The name may be a file's, a description in a GeoTIFF, an array's, or the key of a STAC asset. These
are the spellings that are known, each also without its separators and in any letter case:

=============  =========================================================================
USGS           B4, SR_B4, ST_B10, ST_TRAD, QA_PIXEL, BQA; in ARD also TOA_B4 and BT_B10
Collection 1   ESPA's band4, sr_band4, toa_band4, bt_band10, pixel_qa; ARD's SRB4, TAB4, BTB10
Catalogues     red, nir08, swir16, lwir11, trad, qa_pixel, as STAC and odc-stac have them
MODIS          sur_refl_b01, LST_Day_1km, state_1km, as AppEEARS and Earth Engine have them
Sentinel-2     B04, B4, B8A, B04_10m, SCL; in HLS, Fmask
=============  =========================================================================
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum
from functools import lru_cache

from tilestream.model.scene import OPTICAL, is_thermal


class Level(Enum):
    """How far a band has been processed."""

    COUNTS = "Level 1"  # as the sensor measured them
    TOP_OF_ATMOSPHERE = "top of atmosphere"  # reflectance, or brightness temperature
    SURFACE = "Level 2"  # corrected for the atmosphere


class ProductSeries(Enum):
    """A series of products whose bands have the same gains in every scene."""

    LANDSAT_1 = "Landsat Collection 1"
    LANDSAT_2 = "Landsat Collection 2"
    MODIS = "MODIS"
    SENTINEL_2 = "Sentinel-2"  # but for the offset
    HLS = "HLS"


@dataclass(frozen=True)
class BandName:
    """What one name says. Whatever it leaves open is None.

    Attributes
    ----------
    role
        Its role, if that does not depend on the sensor.
    number
        Otherwise the sensor's number for the band, as `4` or `8a`.
    flag_scheme
        The layout of its bits, if it is a QA band.
    is_common_name
        Whether it is one of STAC's common names, such as `nir08`, and not a role itself.
    """

    role: str | None = None
    number: str | None = None
    level: Level | None = None
    series: ProductSeries | None = None
    flag_scheme: str | None = None
    is_common_name: bool = False


def is_role(name: str) -> bool:
    """Return whether a name is a standard role, such as `red`, `tir1`, `tir1_oblique` or `qa`."""
    return name in OPTICAL or name == "qa" or is_thermal(name.removesuffix("_oblique"))


def _surface(role: str, series: ProductSeries | None) -> BandName:
    return BandName(role, level=Level.SURFACE, series=series)


# The roles of those of STAC's common names that are not roles themselves.
COMMON_NAMES = {
    "nir08": "nir",
    "swir16": "swir1",
    "swir22": "swir2",
    "lwir": "tir1",
    "lwir11": "tir1",
    "lwir12": "tir2",
}
# The layers from which the USGS computed a Level-2 temperature, by how their names end.
LANDSAT_LAYERS = {
    "trad": "tir1",
    "urad": "upwelling_tir1",
    "drad": "downwelling_tir1",
    "atran": "transmittance_tir1",
    "emis": "emissivity_tir1",
}
_MODIS_BANDS = ("red", "nir", "blue", "green", "nir2", "swir1", "swir2")  # bands 1 to 7

# Names that count only if they are the whole name. After other words they would mean little.
_WHOLE_NAMES = {
    **{name: BandName(role, is_common_name=True) for name, role in COMMON_NAMES.items()},
    **{name: _surface(role, ProductSeries.LANDSAT_2) for name, role in LANDSAT_LAYERS.items()},
    "surface_temperature": _surface("lst", None),
}
# Patterns that may end a longer name, such as a file's. Each `_` stands for any separator, or none.
_ENDINGS = {
    "st_b(and)?_(10|6)": _surface("lst", ProductSeries.LANDSAT_2),
    **{
        f"st_{name}": _surface(role, ProductSeries.LANDSAT_2)
        for name, role in LANDSAT_LAYERS.items()
    },
    "qa_pixel": BandName("qa", series=ProductSeries.LANDSAT_2, flag_scheme="landsat-c2"),
    "pixel_qa": replace(_surface("qa", ProductSeries.LANDSAT_1), flag_scheme="landsat-c1-sr"),
    r"lst_day_\dkm": _surface("lst", ProductSeries.MODIS),
    r"lst_night_\dkm": _surface("lst_night", ProductSeries.MODIS),
    r"state_1km(_1)?|sur_refl_state_\d+m": BandName("qa", flag_scheme="mod09-state"),
    **{
        f"sur_refl_b0{number}(_1)?": _surface(role, ProductSeries.MODIS)
        for number, role in enumerate(_MODIS_BANDS, 1)
    },
    "lst": _surface("lst", None),
    r"scl(_\d\dm)?": BandName("qa", series=ProductSeries.SENTINEL_2, flag_scheme="sentinel-2-scl"),
    "fmask": BandName("qa", series=ProductSeries.HLS, flag_scheme="hls-fmask"),
}
_COMPILED_ENDINGS = [
    (re.compile("(?<![a-z0-9])(" + pattern.replace("_", r"[\W_]?") + ")$"), name)
    for pattern, name in _ENDINGS.items()
]
# Collection 1's surface temperature, which is known only after a product's id: ..._V01_ST.
_BARE_ST = re.compile(r"l[cet]0\d_.*_st")
_NUMBERED = re.compile(
    r"""
    (?<![a-z0-9])
    (?: (?P<prefix>sr|toa|ta|bt) (?P<separator>[\W_]?) )?
    (?P<word>b|band) [\W_]? 0? (?P<number>\d\d?a?)
    (?: [\W_]?vcid[\W_]?1 )?    # the low gain of ETM+'s thermal band
    (?: _\d\dm )?               # Sentinel-2's resolution
    $
    """,
    re.VERBOSE,
)
_PREFIX_LEVELS = {
    "sr": Level.SURFACE,
    "toa": Level.TOP_OF_ATMOSPHERE,
    "ta": Level.TOP_OF_ATMOSPHERE,
    "bt": Level.TOP_OF_ATMOSPHERE,
}
# Words before a band's number that make it something about the band: a mask, an angle or a flag.
_ABOUT_A_BAND = re.compile(r"(?<![a-z])(gm|msk\w*|qa|qc|zenith|azimuth|emis\w*|st)[\W_]$")
# What exports add behind a name: AppEEARS's date and area, a date, a reducer, a GIS's step.
_DECORATIONS = re.compile(
    r"""
    ( [\W_] (?: doy\d{7,13} | aid\d+ | cu | ak | hi            # with ARD's region
              | \d{8}(?:t\d{6}z?)? | \d{4}-\d\d-\d\d
              | median | mean | first | p\d\d?
              | clip(?:ped)? | crop(?:ped)? | subset | masked | mosaic ) )+ $
    """,
    re.VERBOSE,
)
_MAX_ADDED_WORDS = 6  # that are tried behind the name of a band whose role is known
_COLLECTION_2_ID = re.compile(r"l[cetom]0\d_.*_02_(t[12]|rt)(?![a-z0-9])")
_LEVEL_IN_ID = re.compile(r"l[cetom]0\d_(?:(?P<one>l1(?:tp|gt|gs))|l2s[pr])_")


@lru_cache(maxsize=1024)
def parse_band_name(name: str) -> BandName | None:
    """Return what a name says about its band, or None if it is not a spelling that is known."""
    text = _DECORATIONS.sub("", name.strip().lower()[-255:])
    if is_role(text):
        return BandName(text)
    whole = _WHOLE_NAMES.get(text) or _WHOLE_NAMES.get(re.sub(r"[\W_]", "", text))
    if whole:
        return whole
    for pattern, meaning in _COMPILED_ENDINGS:
        if pattern.search(text):
            return meaning
    if _BARE_ST.fullmatch(text):
        return _surface("lst", ProductSeries.LANDSAT_1)
    return _parse_numbered(text)


def _parse_numbered(text: str) -> BandName | None:
    """Parse a name that ends with a band's number, such as `sr_b4` or `lc08_..._band10`."""
    match = _NUMBERED.search(text)
    if match is None or _ABOUT_A_BAND.search(text[: match.start()]):
        return None
    number = match["number"]
    if not match["prefix"]:
        if match["word"] == "band" and match.start() == 0:
            return None  # "Band 4" is how a GIS names the fourth band of any file
        return BandName(number=number, level=level_in_id(text))

    series = None  # SRB4 is Collection 1's spelling, but also SR_B4 without its separator
    if _COLLECTION_2_ID.search(text):
        series = ProductSeries.LANDSAT_2
    elif match["word"] == "band":
        series = ProductSeries.LANDSAT_1
    elif match["separator"]:
        series = ProductSeries.LANDSAT_2
    return BandName(number=number, level=_PREFIX_LEVELS[match["prefix"]], series=series)


def level_in_id(text: str) -> Level | None:
    """Return the level that a Landsat product's id states, if a text has one."""
    match = _LEVEL_IN_ID.search(text.lower())
    if match is None:
        return None
    return Level.COUNTS if match["one"] else Level.SURFACE


def first_known(names: Iterable[str]) -> BandName:
    """Return what the names of a band that has a role say. An earlier name counts first."""
    known = [parsed for parsed in map(_parse_with_added_words, names) if parsed]
    if not known:
        return BandName()
    # An asset called `red` may be a file called SR_B4, which says more.
    telling = next((name for name in known if name.level or name.flag_scheme), known[0])
    return replace(telling, is_common_name=known[0].is_common_name)


def _parse_with_added_words(name: str) -> BandName | None:
    """Parse a name, or else its beginning, if that states a level: the SR_B4 of `SR_B4_max`.

    That is too loose to give a band a role, but it must keep Level-1 gains from such a band.
    """
    parsed = parse_band_name(name)
    if parsed:
        return parsed
    for separator in [*re.finditer(r"[\W_]", name)][::-1][:_MAX_ADDED_WORDS]:
        parsed = parse_band_name(name[: separator.start()])
        is_processed = parsed and parsed.level in (Level.SURFACE, Level.TOP_OF_ATMOSPHERE)
        if parsed and is_processed and parsed.series and not parsed.flag_scheme:
            return parsed
    return None


def plain_number(band_name: str) -> str:
    """Return the number in a sensor's own name for a band: `4` of B04, and `6` of B6_VCID_1."""
    return band_name.lower().removeprefix("b").partition("_")[0].lstrip("0")
