"""Which product some bands are of, as far as their names and their scene's id tell."""

from collections.abc import Iterable
from dataclasses import dataclass

from tilestream.io.readers.bands.names import (
    BandName,
    Level,
    ProductSeries,
    level_in_id,
    parse_band_name,
)
from tilestream.io.readers.sentinel2 import products as sentinel_2
from tilestream.model.sensor import Sensor

_ANY_LST = parse_band_name("lst")
_LEVEL_1_ONLY = {"lwir12", "pan", "cirrus"}  # common names that a Level-2 Landsat item lacks


@dataclass(frozen=True)
class ProductHints:
    """What the names in one file, folder or store say together about the product that it is."""

    level: Level | None = None
    series: ProductSeries | None = None
    offset: float | None = None  # of Sentinel-2's reflectance, if it is known
    is_guess: bool = False  # whether only the usual habit of catalogues speaks for the level
    is_by_company: bool = False  # whether it is other bands' names that do, and not the scene's id
    may_be_hls: bool = False  # Landsat's bands with an Fmask, which other programs write too


def hints_from(names: Iterable[str], scene_id: str, sensor: Sensor | None) -> ProductHints:
    """Work out the product from the names of all its bands, and from its id."""
    lowered = {name.lower() for name in names}
    known = [parsed for parsed in map(parse_band_name, sorted(lowered)) if parsed]
    product = sensor.name if sensor else sentinel_2.sensor_name_in([scene_id, *lowered]) or ""
    has_fmask = "fmask" in lowered
    if product.startswith("hls-") or (has_fmask and product == "sentinel-2" and "b8a" in lowered):
        return ProductHints(Level.SURFACE, ProductSeries.HLS)
    if product == "sentinel-2":
        is_level_1 = "l1c" in scene_id.lower()
        offset = sentinel_2.offset_in_names([scene_id, *lowered])
        return ProductHints(
            Level.TOP_OF_ATMOSPHERE if is_level_1 else Level.SURFACE,
            ProductSeries.SENTINEL_2,
            offset,
        )

    known = [
        name for name in known if name.series not in (ProductSeries.HLS, ProductSeries.SENTINEL_2)
    ]
    # A lone `lst` may lie beside bands of any level, and so says nothing about them.
    corrected = [name for name in known if name.level is Level.SURFACE and name != _ANY_LST]
    if corrected:
        series = [name.series for name in (*corrected, *known) if name.series]
        is_by_company = level_in_id(scene_id) is not Level.SURFACE
        return ProductHints(
            Level.SURFACE, series[0] if series else None, is_by_company=is_by_company
        )
    level = level_in_id(scene_id)
    if level:
        return ProductHints(level, ProductSeries.LANDSAT_2)

    # Catalogues give Landsat's bands the same common names at both levels, and most serve Level 2.
    has_common_names = any(name.is_common_name for name in known)
    is_landsat = "qa_pixel" in lowered or (sensor and sensor.name.startswith("landsat"))
    if has_common_names and is_landsat and lowered.isdisjoint(_LEVEL_1_ONLY):
        return ProductHints(Level.SURFACE, ProductSeries.LANDSAT_2, is_guess=True)
    return ProductHints(may_be_hls=has_fmask)


def is_finished_temperature(name: BandName, hints: ProductHints) -> bool:
    """Return whether a band of this name is a surface temperature, corrected already."""
    if name.role in ("lst", "lst_night"):
        return True
    if hints.series is ProductSeries.HLS:
        return False
    return name.is_common_name and name.role == "tir1" and hints.level is Level.SURFACE
