"""The files in which a Landsat product is handed over (Chuvieco and Hantson 2010, section 7)."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from tilestream.exports.cog import SOFTWARE, write_cog, write_jp2
from tilestream.exports.colours import Colours, composite
from tilestream.exports.delivery import iso19115 as iso
from tilestream.exports.delivery.encodings import (
    CELSIUS,
    COUNTS,
    REFLECTANCE,
    flag_bits,
    has_bits,
    masks,
)
from tilestream.exports.delivery.filenames import Label
from tilestream.exports.image import Image, Report, common_grid, passes, thinned
from tilestream.io.formats.cf import CfGroup
from tilestream.io.storage.destination import check_outside_stores, write_errors
from tilestream.model.errors import InputError, unknown
from tilestream.model.grid import Grid
from tilestream.model.quality import QA_FLAGS
from tilestream.model.scene import Band

_OPTICAL = ("blue", "green", "red", "nir", "swir1", "swir2")
_THERMAL = ("tir1", "tir2")
# For each file: what it holds, and the variables that are its bands.
_FILES = {
    "reflectance": ("Corrected reflectance", [f"reflectance_{role}" for role in _OPTICAL]),
    "toa": ("Top-of-atmosphere reflectance", [f"toa_{role}" for role in _OPTICAL]),
    "bt": ("Brightness temperature", [f"bt_{role}" for role in _THERMAL]),
    "lst": ("Land surface temperature", ["lst"]),
    "counts": ("Counts", [f"counts_{role}" for role in (*_OPTICAL, *_THERMAL)]),
}
_FALSE_COLOUR = ("nir", "red", "green")
_REMEDY = "make the product with --recipe landsat-delivery"


def check_folder(path: Path, overwrite: bool) -> None:
    """Refuses what a delivery may not replace."""
    check_outside_stores(path)
    with write_errors(str(path)):
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} exists and is a file; choose another output")
        if path.exists() and (name := _foreign_file(path)):
            raise InputError(
                f"{path} holds {name}, which is not part of a delivery that tilestream wrote; "
                "move it, or choose another output"
            )
        if not overwrite and any(path.glob("*.xml")):
            raise InputError(f"{path} exists already; use --overwrite to replace it")
        if path.resolve() == Path.cwd():
            raise InputError("a delivery cannot replace the working folder; name one within it")


def write_delivery(
    folder: Path, group: CfGroup, colours: Colours, maker: str, progress: Report
) -> list[str]:
    """Fills the new `folder`, and returns warnings. `colours` without names are false colours."""
    bands, grid = _bands(group, colours)
    label, lost = Label.of(group), Counter[str]()
    encodings = {"bt": CELSIUS, "lst": CELSIUS, "counts": COUNTS[label.bits]}
    images: dict[str, tuple[str, Image]] = {}
    for kind, (title, names) in _FILES.items():
        if held := {name: bands[name] for name in names if name in bands}:
            images[kind] = title, encodings.get(kind, REFLECTANCE).image(held, lost)
    flags = flag_bits(bands["quality"]) if "quality" in bands else {}
    if flags and (image := masks(bands["quality"])):
        images["masks"] = "Masks", image
    colours = replace(colours, names=colours.names or _false_colour(bands))

    reports = passes(progress, len(images) + 5 * bool(colours.names))
    if colours.names:
        report, cloud = next(reports), None
        if "cloud" in flags and not colours.limits:  # it would leave the ground nearly black
            cloud = has_bits(thinned(bands["quality"], report), flags["cloud"])
        image = composite(colours, [bands[name] for name in colours.names], reports, cloud)
        images["picture"] = "Colour composite", image

    folder.mkdir()
    files = []
    for kind, (title, image) in images.items():
        suffix, write = (".jp2", write_jp2) if image.is_rgba else (".tif", write_cog)
        path = folder / label.file_name(kind, suffix)
        write(path, image, label.tags | {"long_name": title, SOFTWARE: maker}, next(reports))
        files.append(iso.Delivered(path.name, path.stat().st_size, title, image))

    warnings = []
    if lacking := _lacking(bands, flags, bool(colours.names)):
        warnings.append(f"the delivery lacks {', '.join(lacking)}; for all of it, {_REMEDY}")
    if beyond := [f"{count} of {name}" for name, count in lost.items() if count]:
        warnings.append(
            f"values that their file's type cannot hold are no-data: {', '.join(beyond)}"
        )
    record = iso.record(label, grid, files, group.provenance, warnings, maker)
    (folder / label.file_name("metadata", ".xml")).write_bytes(record)
    return warnings


def _bands(group: CfGroup, colours: Colours) -> tuple[dict[str, Band], Grid]:
    if group.provenance.get("kind") == "mosaic":
        raise InputError(f"{group.name} is a mosaic, and a delivery is of one scene; {_REMEDY}")
    held = group.images
    names = [name for _, names in _FILES.values() for name in names if name in held]
    if not names:
        raise InputError(
            f"{group.name} has nothing to deliver (reflectance_*, toa_*, bt_*, lst or counts_*); "
            + _REMEDY
        )
    for name in colours.names:
        if name not in held:
            raise unknown("variable", name, held)
    bands = {name: group.band(name) for name in (*names, *colours.names, "quality") if name in held}
    grid = common_grid(bands)
    if not isinstance(grid, Grid):
        raise InputError(f"{group.name} is a swath, and a delivery needs a map grid; export a .png")
    if not grid.crs:
        raise InputError(f"{group.name} has no CRS, which a delivery needs")
    return bands, grid


def _false_colour(bands: Mapping[str, Band]) -> list[str]:
    trios = ([f"{k}_{role}" for role in _FALSE_COLOUR] for k in ("reflectance", "toa", "counts"))
    return next((trio for trio in trios if bands.keys() >= {*trio}), [])


def _lacking(bands: Mapping[str, Band], flags: Mapping[str, int], pictured: bool) -> list[str]:
    lacking = []
    for kind, (_, names) in _FILES.items():
        absent = [n for n in names if n not in bands and not n.endswith("_tir2")]  # TIRS only
        lacking += absent if len(absent) < 2 or bands.keys() & {*names} else [f"{kind}_*"]
    lacking += [f"the {flag} mask" for flag in QA_FLAGS if flag not in flags]
    return lacking + ["the picture"] * (not pictured)


def _foreign_file(folder: Path) -> str | None:
    """The name of something in `folder` that is not part of a delivery as tilestream wrote it."""
    paths = sorted(path for path in folder.iterdir() if path.name != ".DS_Store")
    sizes: dict[str, int] = {}
    for path in paths:
        if re.search(r"_metadata_.*\.xml$", path.name) and (listed := iso.listed_files(path)):
            sizes = listed | {path.name: path.stat().st_size}
            break
    ours = {p for p in paths if p.is_file() and sizes.get(p.name) == p.stat().st_size}
    return next((path.name for path in paths if path not in ours or path.is_symlink()), None)
