"""What the name of a MODIS file says, and where the other file of a daily pair may lie.

The daily reflectance of a tile comes as a pair of files, each of which is the other's sibling: GA,
at 500 m and 1 km, and GQ, at 250 m.
"""

import re
from datetime import date, timedelta
from typing import NamedTuple

# A product is a platform, MOD for Terra or MYD for Aqua, and one of these kinds.
KINDS = ("09GA", "09GQ", "09A1", "09Q1", "11A1", "11A2", "11B1", "11B2", "11B3", "11_L2")
PRODUCTS = tuple(platform + kind for platform in ("MOD", "MYD") for kind in KINDS)
_SIBLING_KINDS = {"09GA": "09GQ", "09GQ": "09GA"}

PAIR = "pair"  # the key by which a mapping of bands names the other file of a pair, or "none"
TILE = r"h(?:[0-2]\d|3[0-5])v(?:0\d|1[0-7])"  # h00v00 to h35v17

# MOD09GQ.A2007216.h17v04, or MOD11_L2.A2020048.1035.
_SCENE_ID = (
    r"(?P<product>M[OY]D\w+)"
    r"\.A(?P<year>[12]\d{3})(?P<day_of_year>[0-3]\d\d)"
    rf"\.(?P<place>{TILE}|\d{{4}})"
)
# The same, and then .005.2007221234428.hdf or .061.NRT.hdf.
_FILE_NAME = re.compile(
    _SCENE_ID + r"\.(?P<collection>\d{3})(?:\.(?P<produced>\d{13}))?(?P<nrt>\.NRT)?\.(?i:hdf)"
)


class GranuleName(NamedTuple):
    """The parts of a granule's name, as in MOD09GQ.A2007216.h17v04.005.2007221234428.hdf."""

    product: str
    day: date
    place: str  # a tile, or a swath's hour and minute
    collection: int  # in tenths: 50, 60, 61
    is_standard: bool  # False if it is near-real-time
    produced: str = ""  # when, as digits that sort by time

    @property
    def scene_id(self) -> str:
        """The id of its scene, which is the same for every processing and both files of a pair."""
        product = self.product[:-1] if self.sibling else self.product  # MOD09G for GA and GQ
        return f"{product}.A{self.day:%Y%j}.{self.place}"

    @property
    def series(self) -> "GranuleName":
        """The name without its time of production, which files that replace one another share."""
        return self._replace(produced="")

    @property
    def sibling(self) -> "GranuleName | None":
        """The series of the other file of a daily pair, or None if the product has no pairs."""
        platform = self.product[:3]
        kind = self.product[3:]
        if kind not in _SIBLING_KINDS:
            return None
        return self.series._replace(product=platform + _SIBLING_KINDS[kind])

    def sibling_folders(self, folder: str) -> list[str]:
        """Return the folders in which to look for the sibling of a file that is in `folder`.

        The first is that folder. An archive may have a folder for each product, so if the path
        names this product, the second is the same path with the sibling's product in its place.
        """
        assert self.sibling
        path = folder.partition("?")[0] if folder.startswith("http") else folder
        query = folder[len(path) :]
        before, product, after = path.rpartition(self.product)
        is_in_host_name = re.fullmatch(r"\w+://[^/]*", before)
        if not product or is_in_host_name:
            return [folder]
        return [folder, before + self.sibling.product + after + query]


def in_tenths(collection: int) -> int:
    """Return a collection in tenths: 60 for 6, which is written 006, and 61 for 6.1, or 061."""
    return collection * 10 if collection < 10 else collection


def parse(name: str) -> GranuleName | None:
    """Split the name of a MODIS file into its parts. Return None for any other name."""
    match = _FILE_NAME.fullmatch(name)
    if match is None:
        return None
    new_year = date(int(match["year"]), 1, 1)
    return GranuleName(
        product=match["product"],
        day=new_year + timedelta(days=int(match["day_of_year"]) - 1),
        place=match["place"],
        collection=in_tenths(int(match["collection"])),
        is_standard=not match["nrt"],
        produced=match["produced"] or "",
    )


def is_scene_id(text: str) -> bool:
    """Return whether a text is the id of a MODIS scene."""
    return re.fullmatch(_SCENE_ID, text) is not None
