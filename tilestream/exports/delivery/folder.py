"""Writes the files of a Landsat delivery (Chuvieco and Hantson 2010, section 7)."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from tilestream.exports.cog import SOFTWARE_TAG, write_cog, write_jp2
from tilestream.exports.colours import SAMPLING_PASSES, CompositeColours, composite_image
from tilestream.exports.delivery import iso19115
from tilestream.exports.delivery.encodings import (
    CELSIUS,
    COUNTS_BY_BITS,
    REFLECTANCE,
    flag_bits,
    has_bits,
    masks_image,
)
from tilestream.exports.delivery.filenames import DeliveryLabel
from tilestream.exports.image import (
    ExportImage,
    ProgressCallback,
    common_grid,
    split_progress,
    subsample,
)
from tilestream.io.formats.cf import CfGroup
from tilestream.io.storage.destination import check_outside_stores, write_errors
from tilestream.model.errors import InputError, unknown
from tilestream.model.grid import Grid
from tilestream.model.quality import QA_FLAGS
from tilestream.model.scene import Band

_OPTICAL = ("blue", "green", "red", "nir", "swir1", "swir2")
_THERMAL = ("tir1", "tir2")
_FALSE_COLOUR = ("nir", "red", "green")

# Each kind of image file, by the word in its name, and its title.
_TITLES = {
    "reflectance": "Corrected reflectance",
    "toa": "Top-of-atmosphere reflectance",
    "bt": "Brightness temperature",
    "lst": "Land surface temperature",
    "counts": "Counts",
    "masks": "Masks",
    "picture": "Colour composite",
}
# The kinds of file whose bands are variables of the product, with those variables.
_VARIABLES = {
    "reflectance": [f"reflectance_{role}" for role in _OPTICAL],
    "toa": [f"toa_{role}" for role in _OPTICAL],
    "bt": [f"bt_{role}" for role in _THERMAL],
    "lst": ["lst"],
    "counts": [f"counts_{role}" for role in (*_OPTICAL, *_THERMAL)],
}
# The picture samples the clouds, then its three bands, and then is written.
_PICTURE_PASSES = 1 + SAMPLING_PASSES + 1
_REMEDY = "make the product with --recipe landsat-delivery"


def check_folder(path: Path, overwrite: bool) -> None:
    """Raise InputError unless a delivery may take the place of `path`.

    It may if nothing is there, or an empty folder, or with `overwrite` an earlier delivery.
    """
    check_outside_stores(path)
    with write_errors(str(path)):
        if path.exists():
            if not path.is_dir():
                raise InputError(f"{path} exists and is a file; choose another output")
            foreign = _find_foreign_file(path)
            if foreign:
                raise InputError(
                    f"{path} holds {foreign}, which is not part of a delivery that tilestream "
                    "wrote; move it, or choose another output"
                )
        if not overwrite and any(path.glob("*.xml")):
            raise InputError(f"{path} exists already; use --overwrite to replace it")
        if path.resolve() == Path.cwd():
            raise InputError("a delivery cannot replace the working folder; name one within it")


def write_delivery(
    folder: Path,
    group: CfGroup,
    colours: CompositeColours,
    software: str,
    progress: ProgressCallback,
) -> list[str]:
    """Create `folder`, write the delivery of a product into it, and return warnings for the user.

    If `colours` names no variables, the picture is in false colour.
    """
    bands = _open_bands(group, colours.names)
    grid = _map_grid(group, bands)
    label = DeliveryLabel.from_product(group)

    out_of_range = Counter[str]()  # it fills as the images are written
    images = _value_images(bands, label, out_of_range)
    flags = flag_bits(bands["quality"]) if "quality" in bands else {}
    masks = masks_image(bands["quality"]) if flags else None
    if masks is not None:
        images["masks"] = masks

    if not colours.names:
        colours = replace(colours, names=_false_colour_variables(bands))
    has_picture = bool(colours.names)
    passes = split_progress(progress, len(images) + (_PICTURE_PASSES if has_picture else 0))
    if has_picture:
        images["picture"] = _picture_image(colours, bands, flags, passes)

    folder.mkdir()
    files = []
    for kind, image in images.items():
        files.append(_write_image(folder, kind, image, label, software, next(passes)))

    warnings = _warnings(_missing_parts(bands, flags, has_picture), out_of_range)
    record = iso19115.build_record(label, grid, files, group.provenance, warnings, software)
    (folder / label.file_name("metadata", ".xml")).write_bytes(record)
    return warnings


def _open_bands(group: CfGroup, picture_variables: Sequence[str]) -> dict[str, Band]:
    """Open the variables of a product that its delivery uses: values, picture and `quality`."""
    if group.provenance.get("kind") == "mosaic":
        raise InputError(f"{group.name} is a mosaic, and a delivery is of one scene; {_REMEDY}")

    available = group.images
    names = []
    for variables in _VARIABLES.values():
        names += [name for name in variables if name in available]
    if not names:
        raise InputError(
            f"{group.name} has nothing to deliver (reflectance_*, toa_*, bt_*, lst or counts_*); "
            + _REMEDY
        )

    for name in picture_variables:
        if name not in available:
            raise unknown("variable", name, available)
        names.append(name)
    if "quality" in available:
        names.append("quality")
    return {name: group.band(name) for name in names}


def _map_grid(group: CfGroup, bands: Mapping[str, Band]) -> Grid:
    """Return the one grid of a product's bands, which must have a CRS."""
    grid = common_grid(bands)
    if not isinstance(grid, Grid):
        raise InputError(f"{group.name} is a swath, and a delivery needs a map grid; export a .png")
    if not grid.crs:
        raise InputError(f"{group.name} has no CRS, which a delivery needs")
    return grid


def _value_images(
    bands: Mapping[str, Band], label: DeliveryLabel, out_of_range: Counter[str]
) -> dict[str, ExportImage]:
    """Return an encoded image for each kind of file that the product has a variable of."""
    encodings = {
        "reflectance": REFLECTANCE,
        "toa": REFLECTANCE,
        "bt": CELSIUS,
        "lst": CELSIUS,
        "counts": COUNTS_BY_BITS[label.count_bits],
    }
    images = {}
    for kind, variables in _VARIABLES.items():
        present = {name: bands[name] for name in variables if name in bands}
        if present:
            images[kind] = encodings[kind].image(present, out_of_range)
    return images


def _false_colour_variables(bands: Mapping[str, Band]) -> list[str]:
    """Return the most corrected variables for nir, red and green; empty if no kind has all."""
    for kind in ("reflectance", "toa", "counts"):
        names = [f"{kind}_{role}" for role in _FALSE_COLOUR]
        if all(name in bands for name in names):
            return names
    return []


def _picture_image(
    colours: CompositeColours,
    bands: Mapping[str, Band],
    flags: Mapping[str, int],
    passes: Iterator[ProgressCallback],
) -> ExportImage:
    """Return the colour composite of a delivery.

    Clouds do not count for its stretch, since they would leave the ground nearly black.
    """
    cloud_progress = next(passes)
    is_cloud = None
    if "cloud" in flags and not colours.limits:
        is_cloud = has_bits(subsample(bands["quality"], cloud_progress), flags["cloud"])
    rgb_bands = [bands[name] for name in colours.names]
    return composite_image(colours, rgb_bands, passes, ignored=is_cloud)


def _write_image(
    folder: Path,
    kind: str,
    image: ExportImage,
    label: DeliveryLabel,
    software: str,
    progress: ProgressCallback,
) -> iso19115.DeliveredFile:
    """Write the picture as JPEG 2000, or any other image as a GeoTIFF."""
    title = _TITLES[kind]
    tags = label.tags | {"long_name": title, SOFTWARE_TAG: software}
    if image.is_rgba:
        path = folder / label.file_name(kind, ".jp2")
        write_jp2(path, image, tags, progress)
    else:
        path = folder / label.file_name(kind, ".tif")
        write_cog(path, image, tags, progress)
    return iso19115.DeliveredFile(path.name, path.stat().st_size, title, image)


def _missing_parts(
    bands: Mapping[str, Band], flags: Mapping[str, int], has_picture: bool
) -> list[str]:
    """Return the names of what a full delivery has and this one lacks."""
    missing = []
    for kind, variables in _VARIABLES.items():
        # Only TIRS has a second thermal band, so that one is never missed.
        absent = [name for name in variables if name not in bands and not name.endswith("_tir2")]
        has_any = any(name in bands for name in variables)
        if len(absent) > 1 and not has_any:
            missing.append(f"{kind}_*")
        else:
            missing += absent
    missing += [f"the {flag} mask" for flag in QA_FLAGS if flag not in flags]
    if not has_picture:
        missing.append("the picture")
    return missing


def _warnings(missing: Sequence[str], out_of_range: Counter[str]) -> list[str]:
    """Return a warning about the missing parts and one about the lost pixels, if there are any."""
    warnings = []
    if missing:
        warnings.append(f"the delivery lacks {', '.join(missing)}; for all of it, {_REMEDY}")
    losses = [f"{count} of {name}" for name, count in out_of_range.items() if count]
    if losses:
        warnings.append(
            f"values that their file's type cannot hold are no-data: {', '.join(losses)}"
        )
    return warnings


def _find_foreign_file(folder: Path) -> str | None:
    """Return the name of something in a folder that is not as a delivery left it, if any is."""
    paths = sorted(path for path in folder.iterdir() if path.name != ".DS_Store")
    sizes = _delivered_sizes(paths)
    for path in paths:
        is_unchanged = path.is_file() and sizes.get(path.name) == path.stat().st_size
        if not is_unchanged or path.is_symlink():
            return path.name
    return None


def _delivered_sizes(paths: Sequence[Path]) -> dict[str, int]:
    """Return the sizes of a delivery's files by name, from the first metadata among `paths`."""
    for path in paths:
        if re.search(r"_metadata_.*\.xml$", path.name):
            sizes = iso19115.read_file_sizes(path)
            if sizes:
                return sizes | {path.name: path.stat().st_size}  # the metadata does not list itself
    return {}
