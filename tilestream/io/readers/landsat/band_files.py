"""Which files a Landsat scene should have, and which of the files at hand is which."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tilestream.io.readers.bands.names import Level, parse_band_name, plain_number
from tilestream.io.readers.landsat.acquisition import Acquisition
from tilestream.io.readers.landsat.calibration import LEVEL_2_LAYERS
from tilestream.io.readers.landsat.filenames import MTL_FORMATS, MTL_NAME, PRODUCT_ID, is_mtl
from tilestream.io.storage.files import File
from tilestream.model.errors import InputError
from tilestream.model.scene import is_thermal

_TIFF = re.compile(r"(?P<stem>.*)\.tiff?", re.I)
# The images that have no role: gap masks, the panchromatic and cirrus bands, the solar and view
# angles, and the saturation flags.
_UNUSED = re.compile(r"_(GM_B\w+|B[89]|[SV][AZ]A|QA_RADSAT)\.tiff?$", re.I)
# Those flags are read at Level 1 all the same, to be joined to the QA band.
_LEVEL_1_RADSAT = re.compile(r"_L1\w+_QA_RADSAT\.tiff?$", re.I)


class ExpectedFile(NamedTuple):
    """The file that a scene should have for one role."""

    role: str
    suffix: str  # how its name ends, before the extension: B4, SR_B4 or QA_PIXEL
    listed_name: str | None  # the name that the MTL lists for it, if there is one


def may_be_band(name: str) -> bool:
    """Return whether a file is a TIFF, and not one of those that no role uses."""
    return bool(_TIFF.fullmatch(name)) and not _UNUSED.search(name)


def is_relevant(name: str) -> bool:
    """Return whether a file of a download may be read: an MTL, a band, or Level 1's QA_RADSAT."""
    return is_mtl(name) or may_be_band(name) or bool(_LEVEL_1_RADSAT.search(name))


def find_mtl(files: Sequence[File], label: str) -> File | None:
    """Return the MTL among some files, in the format that is preferred; None if there is none.

    The MTL files of several scenes are refused. `label` names the folder in that message.
    """
    mtls = []
    for file in files:
        name = MTL_NAME.fullmatch(file.name)
        if name:
            mtls.append((name, file))
    mtls.sort(key=lambda mtl: MTL_FORMATS.index(mtl[0]["format"].lower()))

    mtl_by_scene: dict[str, File] = {}
    for name, file in mtls:
        mtl_by_scene.setdefault(name["stem"].upper(), file)
    if len(mtl_by_scene) > 1:
        names = sorted(file.name for file in mtl_by_scene.values())
        raise InputError(
            f"{label} holds several scenes; name the MTL file of one: {', '.join(names[:5])}"
        )
    return next(iter(mtl_by_scene.values()), None)


def expected_files(scene: Acquisition) -> Iterator[ExpectedFile]:
    """List the file of each role that a scene's sensor, level and collection imply."""

    def listed_name(key: str) -> str | None:
        return scene.mtl.text(f"FILE_NAME_{key}") if scene.mtl else None

    prefix = "SR_" if scene.level_2 else ""
    for role, band in scene.sensor.bands.items():
        if scene.level_2 and is_thermal(role):
            continue  # its radiance is one of the layers
        yield ExpectedFile(role, prefix + (band.name or ""), listed_name(scene.band_key(role)))
    if scene.level_2:
        for role, layer in LEVEL_2_LAYERS.items():
            yield ExpectedFile(role, layer.suffix, listed_name(layer.key))
    if scene.flag_scheme == "landsat-c2":
        yield ExpectedFile("qa", "QA_PIXEL", listed_name("QUALITY_L1_PIXEL"))
    else:
        yield ExpectedFile("qa", "BQA", listed_name("BAND_QUALITY"))


def matching_files(tiffs: Sequence[File], suffix: str, name: str) -> list[File]:
    """Return the files that may be a band, given how its name ends and its original name.

    These are the files of that name; or else those with words added to it; or else those that are
    named for the band alone, as `B4.tif` is. A file that names another product is never taken, nor
    one of another processing level.
    """
    stem = _TIFF.sub(r"\g<stem>", name).lower()
    # Plain comparisons come first, since a pattern would be compiled anew for each scene.
    same_name = [file for file in tiffs if file.name.lower() in (f"{stem}.tif", f"{stem}.tiff")]
    if same_name:
        return same_name

    # What is added must not make another band of it: B1 is not B10, nor is B6 B6_VCID_1.
    containing = [file for file in tiffs if stem in file.name.lower()]
    with_words_added = _named_like(rf".*{re.escape(stem)}(?!\d|_VCID).*", containing)
    if with_words_added:
        return with_words_added

    of_no_product = []
    of_this_product = []
    for file in tiffs:
        product = PRODUCT_ID.search(file.name)
        if product is None:
            of_no_product.append(file)
        elif product[0].upper() in name.upper():
            of_this_product.append(file)
    # The SR_B4 of Level 2 is not the B4 of Level 1.
    candidates = of_no_product + of_this_product
    ends_alike = _named_like(rf"(.*[\W_])?(?<!S[RT]_)(?<!TOA_)(?<!BT_){suffix}\.tiff?", candidates)
    return ends_alike or [file for file in candidates if _is_other_spelling(file, suffix)]


def _is_other_spelling(file: File, suffix: str) -> bool:
    """Return whether a file's name ends with another spelling of a band's: band4 for B4."""
    theirs = parse_band_name(_TIFF.sub(r"\g<stem>", file.name))
    ours = parse_band_name(suffix)
    if theirs is None or ours is None or theirs.series not in (None, ours.series):
        return False
    levels = {Level.COUNTS if name.level is None else name.level for name in (theirs, ours)}
    return len(levels) == 1 and (theirs.role, theirs.number) == (ours.role, ours.number)


def finished_temperature(scene: Acquisition) -> ExpectedFile:
    """Return the file of a Level-2 scene's own surface temperature: ST_B10, or ST_B6."""
    number = plain_number(scene.sensor.bands["tir1"].name or "")
    return ExpectedFile("lst", f"ST_B{number}", listed_name=None)


def _named_like(pattern: str, files: Sequence[File]) -> list[File]:
    return [file for file in files if re.fullmatch(pattern, file.name, re.I)]
