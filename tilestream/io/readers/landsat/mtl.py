"""Landsat metadata (MTL) as text, XML or JSON, in the layouts of before and after 2012."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from tilestream.model.errors import InputError

Entry = tuple[str, str, str]  # group, key, value

MTL_NAME = re.compile(r"(.*?)[_.]?MTL(?: ?\(\d+\))?\.(txt|xml|json)", re.I)
PRODUCT_ID = re.compile(
    r"L[CEOTM]0(?P<n>\d)_(?P<level>L\w{3})_\d{6}_(?P<day>\d{8})(?:_\d{8}_(?P<set>\d\d)_[A-Z0-9]{2})?"
    r"|L[CEOTM](?P<m>\d)\d{6}(?P<ordinal>\d{7})[A-Z]{3}\d\d",
    re.I,
)
_OLD_KEYS = (
    (r"BAND(\d+)_FILE_NAME", r"FILE_NAME_BAND_\1"),
    (r"LMAX_BAND(\d+)", r"RADIANCE_MAXIMUM_BAND_\1"),
    (r"LMIN_BAND(\d+)", r"RADIANCE_MINIMUM_BAND_\1"),
    (r"QCAL(MAX|MIN)_BAND(\d+)", r"QUANTIZE_CAL_\1_BAND_\2"),
    (r"(\w+_BAND_6)([12])", r"\1_VCID_\2"),
    (r"ACQUISITION_DATE", "DATE_ACQUIRED"),
    (r"SCENE_CENTER_SCAN_TIME", "SCENE_CENTER_TIME"),
)
_OLD = re.compile(r"BAND\d|ACQUISITION_DATE|SCAN_TIME")


class Mtl:
    def __init__(self, text: str, name: str) -> None:
        self.name = name
        self._values: dict[str, list[tuple[str, str]]] = {}
        text = text.strip()
        read = {"{": _from_json, "<": _from_xml}.get(text[:1], _from_text)
        try:
            for group, key, value in read(text):
                key = key.upper()
                for old, new in _OLD_KEYS if _OLD.search(key) else ():
                    key = re.sub(f"^{old}$", new, key)
                self._values.setdefault(key, []).append((group.upper(), value.strip()))
        except (ValueError, ElementTree.ParseError, RecursionError) as error:
            raise InputError(f"{name} is damaged or incomplete: {error}") from error
        if "SPACECRAFT_ID" not in self._values:
            raise InputError(f"{name} is not Landsat metadata: it has no SPACECRAFT_ID")
        self.level_2 = False
        self.level_2 = (self.text("PROCESSING_LEVEL") or "").upper().startswith("L2")

    def text(self, key: str) -> str | None:
        """A Level-2 file repeats keys to describe its Level-1 source; those do not count."""
        found = self._values.get(key, [])
        own = {value for group, value in found if not group.startswith("LEVEL1_")}
        if not own and not (self.level_2 and key.startswith(("FILE_NAME", "REFLECTANCE"))):
            own = {value for _, value in found}
        if len(own) > 1:
            raise InputError(f"{self.name} gives {key} twice: {' and '.join(sorted(own))}")
        return next(iter(own), None)

    def number(self, key: str) -> float | None:
        if (text := self.text(key)) is None:
            return None
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) and math.isfinite(
            float(text)
        ):
            return float(text)
        raise InputError(f"{self.name}: {key} = {text[:40]} is not a number")


def _from_text(text: str) -> Iterator[Entry]:
    groups: list[str] = []
    for line in text.splitlines():
        key, equals, value = line.partition("=")
        key = key.strip().upper()
        value = value.strip().strip("\"'\u201c\u201d")
        if key == "GROUP":
            groups.append(value)
        elif key == "END_GROUP" and groups:
            groups.pop()
        elif equals and groups:
            yield groups[-1], key, value
    if groups:
        raise ValueError(f"the group {groups[-1][:60]} does not end")


def _from_xml(text: str) -> Iterator[Entry]:
    if "<!DOCTYPE" in text:
        raise ValueError("it has a DOCTYPE, which no MTL has")
    for group in ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", text)).iter():
        for item in group:
            if len(item) == 0:
                yield group.tag.rpartition("}")[2], item.tag.rpartition("}")[2], item.text or ""


def _from_json(text: str) -> Iterator[Entry]:
    def entries(group: str, pairs: Any) -> Iterator[Entry]:
        for key, value in pairs:
            if isinstance(value, tuple):
                yield from entries(key, value)
            elif value is not None:
                yield group, key, str(value)

    return entries("", json.loads(text, object_pairs_hook=tuple))
