"""Parses what a STAC item states, from version 0.7 to 1.1, with the eo and raster extensions."""

import json
import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from pydantic import AliasChoices, BaseModel, ConfigDict, Field, FiniteFloat, field_validator

from tilestream.io.storage.files import PathOrUrl
from tilestream.io.storage.locations import is_url, normalise, redact
from tilestream.io.storage.remote import Remote
from tilestream.model.errors import InputError
from tilestream.model.text import validate

_PICTURE_ROLES = frozenset({"thumbnail", "overview", "visual"})  # of assets that are no data
_ZARR_HREF = re.compile(r"\.zarr($|[/?]|\.zip)")
# fsspec's chains of file systems, such as zip://a.tif::s3://bucket/b.zip or simplecache::...
_CHAINED_URL = re.compile(r"\w+(://[^?]*)?::")


def _optionally_prefixed(name: str, extension: str) -> Any:
    """Declare an optional field that some versions call `name`, and others `extension:name`."""
    return Field(None, validation_alias=AliasChoices(name, f"{extension}:{name}"))


class _StacObject(BaseModel):
    """The base of an item's parts. Unknown fields are ignored, since extensions may add any."""

    model_config = ConfigDict(frozen=True, defer_build=True, str_strip_whitespace=True)


class BandFields(_StacObject):
    """What an item may state about one band."""

    name: str | None = None
    common_name: str | None = _optionally_prefixed("common_name", "eo")
    center_wavelength: FiniteFloat | None = _optionally_prefixed("center_wavelength", "eo")  # um
    scale: FiniteFloat | None = _optionally_prefixed("scale", "raster")
    offset: FiniteFloat | None = _optionally_prefixed("offset", "raster")
    nodata: float | None = None
    unit: str | None = None

    @field_validator("scale", "offset")
    @classmethod
    def _refuse_null(cls, value: float | None) -> float:
        if value is None:
            raise ValueError("is null; give a number or leave it out")
        return value


class Asset(BandFields):
    """One file or store of an item.

    It has the fields of a band since, from STAC 1.1, what holds for all its bands may be stated
    once, on the asset.
    """

    href: str = Field(min_length=1)
    type: str | None = None  # a media type
    title: str | None = None
    description: str | None = None
    roles: list[str] | None = None  # STAC's own, such as "data" or "thumbnail"
    flag_scheme: str | None = None
    bands: list[BandFields] | None = None
    # Before STAC 1.0, each is an index into the item's own list.
    eo_bands: list[BandFields | int] | None = Field(None, alias="eo:bands")
    raster_bands: list[BandFields] | None = Field(None, alias="raster:bands")

    @property
    def file_name(self) -> str:
        """The last part of its href, decoded and without a query."""
        path = self.href.partition("?")[0].rstrip("/")
        return unquote(path.rpartition("/")[2])

    @property
    def is_zarr(self) -> bool:
        """Whether it is a Zarr store, or an array in one."""
        return "zarr" in (self.type or "") or _ZARR_HREF.search(self.href) is not None

    @property
    def is_data(self) -> bool:
        """Whether it is a GeoTIFF or Zarr, and is not just a picture of the scene."""
        is_tiff = "tiff" in (self.type or "") or self.file_name.lower().endswith((".tif", ".tiff"))
        is_picture = not _PICTURE_ROLES.isdisjoint(self.roles or ())
        return (is_tiff or self.is_zarr) and not is_picture


class Properties(_StacObject):
    """What an item states about its scene as a whole."""

    datetime: str | None = None
    start_datetime: str | None = None
    platform: str | None = _optionally_prefixed("platform", "eo")
    instruments: list[str] | None = None
    sun_elevation: FiniteFloat | None = Field(None, alias="view:sun_elevation")
    sun_azimuth: FiniteFloat | None = Field(None, alias="view:sun_azimuth")
    correction: str | None = Field(None, alias="landsat:correction")  # the level, such as L2SP
    product_name: str | None = Field(None, alias="s2:product_uri")  # ESA's, of Sentinel-2
    baseline: str | float | None = Field(
        None, validation_alias=AliasChoices("s2:processing_baseline", "processing:version")
    )
    is_offset_applied: bool | None = Field(
        None,
        validation_alias=AliasChoices(
            "earthsearch:boa_offset_applied", "sentinel:boa_offset_applied"
        ),
    )
    eo_bands: list[BandFields] | None = Field(None, alias="eo:bands")
    # For every asset that does not state its own.
    scale: FiniteFloat | None = Field(None, alias="raster:scale")
    offset: FiniteFloat | None = Field(None, alias="raster:offset")
    nodata: float | None = None
    unit: str | None = None


class ItemDocument(_StacObject):
    """The parts of a STAC item that are needed to read its scene."""

    id: str = Field(min_length=1)
    properties: Properties
    assets: dict[str, Asset]


@dataclass(frozen=True)
class AssetBand:
    """One band of an asset."""

    key: str  # the asset's, in the item
    asset: Asset
    index: int  # among the asset's bands, from 0
    fields: BandFields  # all that the item states about the band, wherever it does so


def parse(text: str, label: str) -> ItemDocument:
    """Parse the JSON of a STAC item. `label` names its file in messages."""
    try:
        content = json.loads(text, object_pairs_hook=_object_without_conflicts, parse_constant=str)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{label} is damaged or incomplete: {error}") from error
    kind = content.get("type", "Feature") if isinstance(content, dict) else "list"
    if str(kind).strip().lower() != "feature":
        raise InputError(
            f"{label} is of type {kind!r}, not a STAC item (Feature); give one of its items"
        )
    return validate(ItemDocument, content, label)


def _object_without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Make a JSON object, and refuse one that gives a key two different values."""
    content = dict(pairs)
    for key, value in pairs:
        if content[key] != value:
            raise ValueError(f"it gives {key} twice")
    return content


def datetime_of(properties: Properties, label: str) -> str:
    """Return an item's time, or else the start of its span, in UTC: `2020-06-01T10:00:00Z`."""
    stated = properties.datetime or properties.start_datetime or ""
    try:
        moment = datetime.fromisoformat(stated.upper())
        if moment.tzinfo:
            moment = moment.astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"{label}: datetime {stated!r} is not of the form 2020-06-01T10:00:00Z"
        ) from None
    return f"{moment:%Y-%m-%dT%H:%M:%S}Z"


def resolve_href(href: str, item_place: PathOrUrl) -> str:
    """Return the path or URL of an asset.

    A relative href starts from where the item was opened, not from where it was published. No
    item may name a chain of file systems, and a remote one may not name a local file.
    """
    is_file_url = href.startswith(("file:", "local:"))
    if _CHAINED_URL.match(href) or (is_file_url and isinstance(item_place, Remote)):
        raise InputError(f"{item_place} may not name the asset {redact(href)}")
    if is_url(href) and not is_file_url:
        return href
    if not isinstance(item_place, Path):
        return _join_url(item_place.url, href)

    path = item_place.parent / (normalise(href) if is_file_url else href.replace("\\", "/"))
    # An href should be percent-encoded, but a file may also have a % in its own name.
    if "%" in href and not path.exists():
        return unquote(str(path))
    return str(path)


def _join_url(item_url: str, href: str) -> str:
    """Return the URL that a relative href names.

    On the item's host, an href without a query gets the item's, which may be a signature.
    """
    base, _, item_query = item_url.partition("?")
    scheme, _, host_and_path = base.rpartition("://")
    if href.startswith("//"):
        return f"{scheme}:{href}"

    host, _, item_path = host_and_path.partition("/")
    relative_path, _, query = href.partition("?")
    path = posixpath.normpath(posixpath.join("/", posixpath.dirname(item_path), relative_path))
    url = f"{scheme}://{host}{path}"
    query = query or item_query
    return f"{url}?{query}" if query else url


def bands_of_asset(item: ItemDocument, key: str) -> Iterator[AssetBand]:
    """List the bands of an asset. One that lists none has one, and one that is not data has none.

    What is stated for a band overrides what is stated for its asset, and that overrides what is
    stated for the item.
    """
    asset = item.assets[key]
    if not asset.is_data:
        return
    band_lists = [_eo_bands(item, asset), asset.raster_bands or [], asset.bands or []]
    band_count = max(1, *map(len, band_lists))
    for index in range(band_count):
        entries = [bands[index] for bands in band_lists if index < len(bands)]
        fields: dict[str, Any] = {}
        for part in (item.properties, asset, *entries):
            fields |= part.model_dump(include=set(BandFields.model_fields), exclude_none=True)
        yield AssetBand(key, asset, index, BandFields.model_construct(**fields))


def _eo_bands(item: ItemDocument, asset: Asset) -> list[BandFields]:
    """Return an asset's `eo:bands`, with each index replaced by the item's band of that index."""
    item_bands = dict(enumerate(item.properties.eo_bands or ()))
    bands = []
    for band in asset.eo_bands or ():
        if isinstance(band, int):
            bands.append(item_bands.get(band, BandFields()))
        else:
            bands.append(band)
    return bands
