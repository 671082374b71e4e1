"""Parses Landsat metadata (MTL) as text, XML or JSON, in the layouts of before and after 2012."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from tilestream.model.errors import InputError

MtlEntry = tuple[str, str, str]  # the innermost group that holds a key, the key, and its value

# The keys from before 2012, and what replaces each. They are applied in turn, so LMAX_BAND61
# becomes RADIANCE_MAXIMUM_BAND_61 and then RADIANCE_MAXIMUM_BAND_6_VCID_1.
_OLD_KEYS = (
    (r"BAND(\d+)_FILE_NAME", r"FILE_NAME_BAND_\1"),
    (r"LMAX_BAND(\d+)", r"RADIANCE_MAXIMUM_BAND_\1"),
    (r"LMIN_BAND(\d+)", r"RADIANCE_MINIMUM_BAND_\1"),
    (r"QCAL(MAX|MIN)_BAND(\d+)", r"QUANTIZE_CAL_\1_BAND_\2"),
    (r"(\w+_BAND_6)([12])", r"\1_VCID_\2"),
    (r"ACQUISITION_DATE", "DATE_ACQUIRED"),
    (r"SCENE_CENTER_SCAN_TIME", "SCENE_CENTER_TIME"),
)
_MAY_BE_OLD_KEY = re.compile(r"BAND\d|ACQUISITION_DATE|SCAN_TIME")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_QUOTES = "\"'\u201c\u201d"


class Mtl:
    """The values of an MTL file, which are looked up by today's keys whatever the file's age.

    `name` is the file's, for messages. `level_2` is whether it describes a Level-2 product.
    """

    def __init__(self, text: str, name: str) -> None:
        self.name = name
        # For each key, the group and the value of every place where it occurs.
        self._entries: dict[str, list[tuple[str, str]]] = {}
        try:
            for group, key, value in _parse(text.strip()):
                entries = self._entries.setdefault(_modern_key(key.upper()), [])
                entries.append((group.upper(), value.strip()))
        except (ValueError, ElementTree.ParseError, RecursionError) as error:
            raise InputError(f"{name} is damaged or incomplete: {error}") from error
        if "SPACECRAFT_ID" not in self._entries:
            raise InputError(f"{name} is not Landsat metadata: it has no SPACECRAFT_ID")

        self.level_2 = False  # until it is known, since `text` looks at it
        level = self.text("PROCESSING_LEVEL") or ""
        self.level_2 = level.upper().startswith("L2")

    def text(self, key: str) -> str | None:
        """Return the value of a key, or None if there is none. Refuse two that differ.

        A Level-2 file repeats keys to describe its Level-1 source. Those count only where it has
        no value of its own, and never for file names or reflectance gains.
        """
        entries = self._entries.get(key, [])
        values = {value for group, value in entries if not group.startswith("LEVEL1_")}
        if not values:
            if self.level_2 and key.startswith(("FILE_NAME", "REFLECTANCE")):
                return None
            values = {value for _, value in entries}
        if len(values) > 1:
            raise InputError(f"{self.name} gives {key} twice: {' and '.join(sorted(values))}")
        return values.pop() if values else None

    def number(self, key: str) -> float | None:
        """Return the value of a key as a finite number, or None if there is none."""
        text = self.text(key)
        if text is None:
            return None
        if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            raise InputError(f"{self.name}: {key} = {text[:40]} is not a number")
        return float(text)


def _modern_key(key: str) -> str:
    """Return a key as it has been spelt since 2012."""
    if _MAY_BE_OLD_KEY.search(key):
        for old, new in _OLD_KEYS:
            key = re.sub(f"^{old}$", new, key)
    return key


def _parse(text: str) -> Iterator[MtlEntry]:
    """Parse an MTL file in the format that its first character shows."""
    if text.startswith("{"):
        # Objects are parsed as tuples of pairs, so that a key which is given twice is seen twice.
        return _json_entries("", json.loads(text, object_pairs_hook=tuple))
    if text.startswith("<"):
        return _xml_entries(text)
    return _text_entries(text)


def _text_entries(text: str) -> Iterator[MtlEntry]:
    """Parse lines of `KEY = value`, which stand between `GROUP = NAME` and `END_GROUP = NAME`."""
    open_groups: list[str] = []
    for line in text.splitlines():
        key, equals, value = line.partition("=")
        key = key.strip().upper()
        value = value.strip().strip(_QUOTES)
        if key == "GROUP":
            open_groups.append(value)
        elif key == "END_GROUP" and open_groups:
            open_groups.pop()
        elif equals and open_groups:
            yield open_groups[-1], key, value
    if open_groups:
        raise ValueError(f"the group {open_groups[-1][:60]} does not end")


def _xml_entries(text: str) -> Iterator[MtlEntry]:
    """Parse XML, in which each element without children is a key."""
    if "<!DOCTYPE" in text:
        raise ValueError("it has a DOCTYPE, which no MTL has")
    without_declaration = re.sub(r"^<\?xml[^>]*>", "", text)
    for group in ElementTree.fromstring(without_declaration).iter():
        for element in group:
            if len(element) == 0:
                yield _local_name(group.tag), _local_name(element.tag), element.text or ""


def _local_name(tag: str) -> str:
    """Return an XML tag without its `{namespace}`."""
    return tag.rpartition("}")[2]


def _json_entries(group: str, pairs: Any) -> Iterator[MtlEntry]:
    """Walk through a JSON object, which is a tuple of pairs, and the objects within it."""
    for key, value in pairs:
        if isinstance(value, tuple):
            yield from _json_entries(key, value)
        elif value is not None:
            yield group, key, str(value)
