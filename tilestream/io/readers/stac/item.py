"""What a STAC item states, from 0.7 to 1.1, with the eo and raster extensions."""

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


def _either(name: str, prefix: str) -> Any:
    return Field(None, validation_alias=AliasChoices(name, f"{prefix}:{name}"))


class _Open(BaseModel):
    """Extensions may add any field."""

    model_config = ConfigDict(frozen=True, defer_build=True, str_strip_whitespace=True)


class BandFields(_Open):
    name: str | None = None
    common_name: str | None = _either("common_name", "eo")
    center_wavelength: FiniteFloat | None = _either("center_wavelength", "eo")  # um
    scale: FiniteFloat | None = _either("scale", "raster")
    offset: FiniteFloat | None = _either("offset", "raster")
    nodata: float | None = None
    unit: str | None = None

    @field_validator("scale", "offset")
    @classmethod
    def _stated(cls, value: float | None) -> float:
        if value is None:
            raise ValueError("is null; give a number or leave it out")
        return value


class Asset(BandFields):
    """From 1.1, what holds for all of an asset's bands may be stated once, on the asset."""

    href: str = Field(min_length=1)
    type: str | None = None
    title: str | None = None
    description: str | None = None
    roles: list[str] | None = None
    flag_scheme: str | None = None
    bands: list[BandFields] | None = None
    eo: list[BandFields | int] | None = Field(None, alias="eo:bands")  # an index, before 1.0
    raster: list[BandFields] | None = Field(None, alias="raster:bands")

    @property
    def file_name(self) -> str:
        return unquote(self.href.partition("?")[0].rstrip("/").rpartition("/")[2])

    @property
    def is_zarr(self) -> bool:
        return "zarr" in (self.type or "") or bool(re.search(r"\.zarr($|[/?]|\.zip)", self.href))

    @property
    def is_data(self) -> bool:
        tiff = "tiff" in (self.type or "") or self.file_name.lower().endswith((".tif", ".tiff"))
        picture = {"thumbnail", "overview", "visual"} & {*(self.roles or ())}
        return (tiff or self.is_zarr) and not picture


class Properties(_Open):
    datetime: str | None = None
    start_datetime: str | None = None
    platform: str | None = _either("platform", "eo")
    instruments: list[str] | None = None
    sun_elevation: FiniteFloat | None = Field(None, alias="view:sun_elevation")
    sun_azimuth: FiniteFloat | None = Field(None, alias="view:sun_azimuth")
    correction: str | None = Field(None, alias="landsat:correction")
    product_name: str | None = Field(None, alias="s2:product_uri")  # ESA's, of Sentinel-2
    eo: list[BandFields] | None = Field(None, alias="eo:bands")
    # For every asset that does not state its own.
    scale: FiniteFloat | None = Field(None, alias="raster:scale")
    offset: FiniteFloat | None = Field(None, alias="raster:offset")
    nodata: float | None = None
    unit: str | None = None


class Item(_Open):
    id: str = Field(min_length=1)
    properties: Properties
    assets: dict[str, Asset]


@dataclass(frozen=True)
class Source:
    """One band of an asset."""

    key: str
    asset: Asset
    index: int
    about: BandFields


def parse(text: str, label: str) -> Item:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content = dict(pairs)
        if twice := [key for key, value in pairs if content[key] != value]:
            raise ValueError(f"it gives {twice[0]} twice")
        return content

    try:
        content = json.loads(text, object_pairs_hook=unique, parse_constant=str)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{label} is damaged or incomplete: {error}") from error
    kind = content.get("type", "Feature") if isinstance(content, dict) else "list"
    if str(kind).strip().lower() != "feature":
        raise InputError(
            f"{label} is of type {kind!r}, not a STAC item (Feature); give one of its items"
        )
    return validate(Item, content, label)


def moment_of(about: Properties, label: str) -> str:
    stated = about.datetime or about.start_datetime or ""
    try:
        moment = datetime.fromisoformat(stated.upper())
        moment = moment.astimezone(UTC) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        raise InputError(
            f"{label}: datetime {stated!r} is not of the form 2020-06-01T10:00:00Z"
        ) from None
    return f"{moment:%Y-%m-%dT%H:%M:%S}Z"


def resolve(href: str, item: PathOrUrl) -> str:
    """Where an asset is. A relative one is beside the item as it was opened, not as published."""
    local = href.startswith(("file:", "local:"))
    if re.match(r"\w+(://[^?]*)?::", href) or (local and isinstance(item, Remote)):
        raise InputError(f"{item} may not name the asset {redact(href)}")
    if is_url(href) and not local:
        return href
    if isinstance(item, Path):
        found = item.parent / (normalise(href) if local else href.replace("\\", "/"))
        return unquote(str(found)) if "%" in href and not found.exists() else str(found)
    (base, _, signature), (path, _, query) = item.url.partition("?"), href.partition("?")
    scheme, _, rest = base.rpartition("://")
    if path.startswith("//"):
        return f"{scheme}:{href}"
    host, _, own = rest.partition("/")
    path = posixpath.normpath(posixpath.join("/", posixpath.dirname(own), path))
    return f"{scheme}://{host}{path}" + f"?{query or signature}" * bool(query or signature)


def sources_of(item: Item, key: str) -> Iterator[Source]:
    asset, shared = item.assets[key], dict(enumerate(item.properties.eo or ()))
    eo = [shared.get(b, BandFields()) if isinstance(b, int) else b for b in asset.eo or ()]
    lists = [bands for bands in (eo, asset.raster, asset.bands) if bands]
    for index in range(max(map(len, lists), default=1) if asset.is_data else 0):
        fields: dict[str, Any] = {}
        own = [bands[index] for bands in lists if index < len(bands)]
        for part in (item.properties, asset, *own):
            fields |= part.model_dump(include={*BandFields.model_fields}, exclude_none=True)
        yield Source(key, asset, index, BandFields.model_construct(**fields))
