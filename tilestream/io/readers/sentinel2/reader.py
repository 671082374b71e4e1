"""Folders of Sentinel-2 or HLS GeoTIFFs, with whatever metadata lies beside them."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from tilestream.io.readers.bands.names import ProductSeries, parse_band_name
from tilestream.io.readers.bands.product_hints import ProductHints
from tilestream.io.readers.bands.roles import BandOpener, OpenedScene
from tilestream.io.readers.bands.values import with_sampled_offset
from tilestream.io.readers.base import Reader
from tilestream.io.readers.geotiff import images_by_name, without_roles
from tilestream.io.readers.scene_files import SceneFiles
from tilestream.io.readers.scene_time import time_in_product_name
from tilestream.io.readers.sentinel2.products import (
    HLS_ID,
    offset_of_baseline,
    sensor_name_in,
    with_offset,
)
from tilestream.io.storage.file_names import JSON_SUFFIXES, is_tiff
from tilestream.model.errors import InputError, listed
from tilestream.model.overpass import overpass_from_id
from tilestream.model.scene import OPTICAL, Band

_ESA_METADATA = "MTD_MSIL2A.xml"
_VISIBLE = re.compile(r"(b0?[234](_\d\dm)?|blue|green|red)$")
_MAX_ITEMS = 8  # JSON files that are looked into


class _Metadata(NamedTuple):
    """What a file beside the bands states."""

    offset: float | None = None
    datetime: str | None = None
    product_name: str = ""


class Sentinel2Reader(Reader):
    """The reader of folders that have a GeoTIFF for each band of Sentinel-2 or HLS."""

    name = "sentinel-2"

    def accepts(self, files: SceneFiles) -> bool:
        return files.is_folder and _sensor_name(files) is not None

    def open(self, files: SceneFiles) -> OpenedScene:
        """Open the files by their names, with the offset and the time that the metadata states."""
        opened = without_roles(files.place)
        named = images_by_name(files.listing or ())
        sensor = _sensor_name(files)
        tiffs = filter(is_tiff, files.names)
        hls_ids = sorted({match[0] for match in map(HLS_ID.search, tiffs) if match})
        if len(hls_ids) > 1:
            raise InputError(
                f"{files.place} holds several scenes: {listed(hls_ids)}; put each in its own folder"
            )

        metadata = _metadata(files) if sensor == "sentinel-2" else _Metadata()
        # ESA's metadata may lie beside files from which a catalogue has taken the offset.
        if metadata.offset and _ESA_METADATA in files.names:
            visible = [opener for name, opener in named.items() if _VISIBLE.search(name)]
            if (
                with_sampled_offset(ProductHints(series=ProductSeries.SENTINEL_2), visible).offset
                == 0
            ):
                metadata = metadata._replace(offset=None)
        if metadata.offset is not None:
            for name in filter(_is_reflectance, named):
                named[name] = partial(_open_with_offset, named[name], metadata.offset)
        scene = replace(
            opened.scene,
            id=hls_ids[0] if hls_ids else opened.scene.id,
            sensor=sensor,
            datetime=metadata.datetime,
            overpass=overpass_from_id(metadata.product_name),
        )
        return replace(opened, scene=scene, named=named, folder=files.place)


def _sensor_name(files: SceneFiles) -> str | None:
    """Return the sensor that the names of a folder and its files tell, if it has GeoTIFFs."""
    stems = [name.rpartition(".")[0] for name in files.names if is_tiff(name)]
    if not stems:
        return None
    by_names = sensor_name_in([files.name, *stems])
    if by_names:
        return by_names
    has_metadata = (
        _ESA_METADATA in files.names or sensor_name_in(_json_names(files)) == "sentinel-2"
    )
    return "sentinel-2" if has_metadata else None


def _json_names(files: SceneFiles) -> list[str]:
    return [name for name in files.names if name.lower().endswith(JSON_SUFFIXES)]


def _metadata(files: SceneFiles) -> _Metadata:
    """Read a folder's STAC item, which knows of an offset that was taken off, or ESA's metadata."""
    from tilestream.io.readers.stac.bands import sentinel_2_offset
    from tilestream.io.readers.stac.item import datetime_of, parse

    items = set()
    for name in _json_names(files)[:_MAX_ITEMS]:
        with suppress(InputError):  # other JSON, such as tileInfo.json
            item = parse(files.text(name), name)
            time = datetime_of(item.properties, name)
            items.add(_Metadata(sentinel_2_offset(item), time, item.properties.product_name or ""))
    from_item = items.pop() if len(items) == 1 else _Metadata()
    if from_item.offset is not None or _ESA_METADATA not in files.names:
        return from_item

    text = files.text(_ESA_METADATA)
    product_name = _element(text, "PRODUCT_URI")
    offset = offset_of_baseline(_element(text, "PROCESSING_BASELINE"))
    return _Metadata(offset, time_in_product_name(product_name), product_name)


def _element(xml: str, tag: str) -> str:
    """Return the text of the first element with a tag, or an empty text."""
    match = re.search(rf"<{tag}>([^<]*)<", xml)
    return match[1] if match else ""


def _is_reflectance(name: str) -> bool:
    parsed = parse_band_name(name)
    return parsed is not None and (parsed.number is not None or parsed.role in OPTICAL)


def _open_with_offset(opener: BandOpener, offset: float) -> Band:
    return with_offset(opener(), offset)


reader = Sentinel2Reader()
