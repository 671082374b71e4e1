"""What the name of a MODIS file says, and where the other file of a daily pair may lie."""

import re
from datetime import date, timedelta
from typing import NamedTuple

KINDS = ("09GA", "09GQ", "09A1", "09Q1", "11A1", "11A2", "11B1", "11B2", "11B3", "11_L2")
PRODUCTS = tuple(platform + kind for platform in ("MOD", "MYD") for kind in KINDS)
PAIR = "pair"  # among mapped bands: the other file of a daily pair, or none
TILE = r"h(?:[0-2]\d|3[0-5])v(?:0\d|1[0-7])"
_SCENE = rf"(M[OY]D\w+)\.A([12]\d{{3}})([0-3]\d\d)\.({TILE}|\d{{4}})"
_FILE = re.compile(rf"{_SCENE}\.(\d{{3}})(?:\.(\d{{13}}))?(\.NRT)?\.(?i:hdf)")
_OTHER = {"09GA": "09GQ", "09GQ": "09GA"}


class Name(NamedTuple):
    """As in MOD09GQ.A2007216.h17v04.005.2007221234428.hdf."""

    product: str
    day: date
    place: str  # a tile, or a swath's hour and minute
    collection: int  # in tenths: 50, 60, 61
    standard: bool  # not near-real-time
    produced: str = ""

    @property
    def scene(self) -> str:
        """The same for every processing, and for both files of a pair."""
        product = self.product[:-1] if self.sibling else self.product
        return f"{product}.A{self.day:%Y%j}.{self.place}"

    @property
    def series(self) -> "Name":
        """What a file shares with those that were produced again in its place."""
        return self._replace(produced="")

    @property
    def sibling(self) -> "Name | None":
        """The series of the other file of a daily pair."""
        other = _OTHER.get(self.product[3:])
        return self.series._replace(product=self.product[:3] + other) if other else None

    def sibling_folders(self, folder: str) -> list[str]:
        """Its own, and then its counterpart in an archive with a folder for each product."""
        assert self.sibling
        base, mark, query = folder.partition("?") if folder.startswith("http") else (folder, "", "")
        before, product, after = base.rpartition(self.product)
        in_host = re.fullmatch(r"\w+://[^/]*", before)
        swapped = before + self.sibling.product + after + mark + query
        return [folder, swapped] if product and not in_host else [folder]


def in_tenths(collection: int) -> int:
    """Collection 6 is written 006, and 6.1 is 061."""
    return collection * 10 if collection < 10 else collection


def parse(name: str) -> Name | None:
    if not (found := _FILE.fullmatch(name)):
        return None
    product, year, day, place, collection, produced, hurried = found.groups("")
    when = date(int(year), 1, 1) + timedelta(int(day) - 1)
    return Name(product, when, place, in_tenths(int(collection)), not hurried, produced)


def is_scene_id(text: str) -> bool:
    return re.fullmatch(_SCENE, text) is not None
