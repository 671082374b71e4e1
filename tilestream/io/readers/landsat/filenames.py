"""What the names of Landsat files say: which scene they belong to, and what they are."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from tilestream.io.storage.file_names import is_tiff

MTL_FORMATS = ("txt", "xml", "json")  # in the order in which they are preferred
# SCENE_MTL.txt, or a browser's second copy of it, SCENE_MTL (1).txt.
MTL_NAME = re.compile(r"(?P<stem>.*?)[_.]?MTL(?: ?\(\d+\))?\.(?P<format>txt|xml|json)", re.I)
# The id of a product, wherever it stands in a name.
PRODUCT_ID = re.compile(
    r"""
    # LC08_L2SP_047027_20201204_20210313_02_T1, where the last three parts may be left out.
    L[CEOTM]0(?P<satellite>\d) _(?P<level>L\w{3}) _\d{6} _(?P<date>\d{8})
    (?: _\d{8} _(?P<collection>\d\d) _[A-Z0-9]{2} )?
    |
    # LC80470272020339LGN00, from before the collections.
    L[CEOTM](?P<old_satellite>\d) \d{6} (?P<year_and_day>\d{7}) [A-Z]{3} \d\d
    """,
    re.I | re.VERBOSE,
)

# Where the band begins in a file's name: _SR_B4, _QA_PIXEL, _GM_B1, _BQA, _B10, _SZA.
_BAND = r"(?:^|[_. -])(?:S[RT]_[A-Z]|QA_[A-Z]|GM_B|BQA|B\d{1,2}(?![A-Za-z\d])|[SV][AZ]A\.)"
# Names from before 2012. The ETM+ files of one scene begin L71 and L72.
_OLD_PRODUCT = re.compile(r"L([457])\d?(\d{6}_\d{11})")
_ACQUISITION_LENGTH = len("LC08_L1TP_014031_20180106")  # some copies cut their bands' names here

# LC08_L2SP_047027_20201204_20210313_02_T1, where the last three parts may be left out.
_COLLECTION_ID = re.compile(
    r"L[CEOTM]0(?P<satellite>\d)_L\w{3}_(?P<place>\d{6})_\d{8}"
    r"(?:_(?P<processed>\d{8})_(?P<collection>\d\d)_\w\w)?",
    re.I,
)
# LC80470272020339LGN00.
_SCENE_ID = re.compile(
    r"L[CEOTM](?P<satellite>\d)(?P<place>\d{6})\d{7}[A-Z]{3}(?P<version>\d\d)", re.I
)


def version_of(scene_id: str) -> tuple[str, str] | None:
    """Return the satellite, path and row of an id, and what sorts its processings.

    An id from before the collections sorts as collection 00.
    """
    name = _COLLECTION_ID.fullmatch(scene_id)
    if name:
        processing = (name["collection"] or "") + (name["processed"] or "")
        return f"L{name['satellite']}{name['place']}", processing
    name = _SCENE_ID.fullmatch(scene_id)
    if name:
        return f"L{name['satellite']}{name['place']}", f"00{name['version']}"
    return None


def product_of(name: str) -> str | None:
    """Return the Landsat product that a file or a folder is named for, if any."""
    product = PRODUCT_ID.search(name)
    if product:
        return product[0].upper()
    old = _OLD_PRODUCT.search(name)
    return f"L{old[1]}{old[2]}" if old else None


def scene_of_mtl(name: str) -> str | None:
    """Return the scene that a file describes, or None if it is not named as an MTL."""
    mtl = MTL_NAME.fullmatch(name) if "mtl" in name.lower() else None
    if mtl is None:
        return None
    return product_of(name) or mtl["stem"].upper()


def scene_of_band(name: str) -> str | None:
    """Return the scene that a file is a band of, or None if it is not named as a band."""
    if not is_tiff(name):
        return None
    product = product_of(name)
    # Without a product id in the name, only upper case is taken for a band.
    band = re.search(_BAND, name, re.I if product else re.NOFLAG)
    if band is None:
        return None
    return product or name[: band.start()].upper()


def is_mtl(name: str) -> bool:
    return scene_of_mtl(name) is not None


def mtls_among(names: Iterable[str]) -> list[str]:
    """Return the MTL files among some names, with the one that is preferred first."""

    def preference(name: str) -> tuple[int, int]:
        return MTL_FORMATS.index(name.lower().rpartition(".")[2]), len(name)

    return sorted(filter(is_mtl, names), key=preference)


def group_by_scene(names: Sequence[str]) -> dict[str, list[str]]:
    """Group the MTL files and bands of one folder by their scene. The MTL files come first."""
    groups: dict[str, list[str]] = defaultdict(list)
    for mtl in mtls_among(names):
        groups[scene_of_mtl(mtl) or ""].append(mtl)
    scene_by_acquisition = {scene[:_ACQUISITION_LENGTH]: scene for scene in groups}
    for name in names:
        scene = scene_of_band(name)
        if scene is None:
            continue
        if scene not in groups:
            scene = scene_by_acquisition.get(scene, scene)
        groups[scene].append(name)
    return dict(groups)
