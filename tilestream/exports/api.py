"""A product as files for other programs: a GeoTIFF, a picture, or the folder of a delivery."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

from tilestream._version import __version__
from tilestream.engine.events import Progress
from tilestream.exports.colours import STRETCH, Colours, Ends, composite
from tilestream.exports.image import MOST_PIXELS, Image, Report, passes
from tilestream.io.formats.cf import CfGroup
from tilestream.io.formats.time_axis import choose_step
from tilestream.io.readers.open_raster import as_group
from tilestream.io.readers.open_scene import open_scene
from tilestream.io.storage.atomic import check_replaceable, replacing
from tilestream.io.storage.files import PathOrUrl, path_or_url
from tilestream.io.storage.locations import Location
from tilestream.io.storage.remote import Remote
from tilestream.model.errors import InputError, TilestreamWarning, unknown
from tilestream.model.scene import Band

MAKER = f"tilestream {__version__}"
_SUFFIXES = (".png", ".tif", ".tiff")

Chosen = tuple[list[Band], dict[str, str]]  # bands, and the scene or period that they are of


def export(
    product: Any,
    output: Location,
    *,
    variable: str | None = None,
    period: str | date | None = None,
    limits: tuple[float, float] | None = None,
    colormap: str | None = None,
    rgb: str | Sequence[str] | None = None,
    stretch: float | None = None,
    delivery: bool = False,
    overwrite: bool = False,
    progress: Callable[[Progress], object] | None = None,
) -> Path | str:
    """Writes a .tif or a .png of `variable`, by default `lst`, and returns its path or URL.

    `period` picks the step of a mosaic that holds a year, month or day. A picture's colours span
    `limits`, by default the 2nd to the 98th percentile. `rgb` makes a colour composite of three
    variables, or of three bands of a scene, with `stretch` per cent cut from each tail.
    With `delivery`, the output is a folder of GeoTIFFs, a picture and ISO 19115 metadata.
    """

    def report(done: int, total: int) -> None:
        if progress:
            progress(Progress(done, total))

    path, colours = path_or_url(output), _colours(rgb, stretch, limits)
    if delivery:
        _refuse("a delivery", variable=variable, period=period, colormap=colormap)
        return _deliver(product, path, colours, overwrite, report)
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path.name} must end in .tif or .png; a folder needs --delivery")
    is_picture = path.suffix.lower() == ".png"
    if colours.names:
        _refuse("a colour composite", variable=variable, colormap=colormap)
    elif stretch is not None:
        raise InputError("stretch applies to a colour composite; name its variables with --rgb")
    elif not is_picture and (limits or colormap):
        raise InputError("limits and a colormap apply to a .png only")
    if is_picture:
        from tilestream.exports.png import Key, software, write_composite, write_picture
    else:
        from tilestream.exports.cog import SOFTWARE, software, write_cog
    check_replaceable(path, lambda file: software(file).startswith("tilestream"), overwrite)

    with ExitStack() as stack:
        if found := as_group(product, stack):
            default = found[1] or min(found[0].images, key=_preference, default="")
            names = colours.names or [variable or default]
            bands, about = _of_group(found[0], names, period, is_picture)
        elif names := colours.names:
            _refuse("a scene", period=period)
            bands, about = _of_scene(product, names, stack)
        else:
            raise InputError(f"{path_or_url(product)} is not a Zarr product")
        name, band, title = names[0], bands[0], "  ".join(about.values())
        with replacing(path) as draft:
            if is_picture and colours.names:
                write_composite(draft, colours, bands, title, MAKER, report)
            elif is_picture:
                key = Key.of(band.cf_attributes)
                write_picture(draft, name, band, title, key, limits, colormap, MAKER, report)
            elif colours.names:
                reports = passes(report, 4)
                image = composite(colours, bands, reports)
                write_cog(draft, image, about | {SOFTWARE: MAKER}, next(reports))
            else:
                told = band.cf_attributes.keys() & {"long_name", "flag_meanings"}
                tags = about | {key: str(band.cf_attributes[key]) for key in sorted(told)}
                write_cog(draft, Image.of(name, band), tags | {SOFTWARE: MAKER}, report)
    return path if isinstance(path, Path) else str(path)


def _colours(
    rgb: str | Sequence[str] | None, stretch: float | None, limits: Ends | None
) -> Colours:
    names = [str(name).strip() for name in (rgb.split(",") if isinstance(rgb, str) else rgb or ())]
    if rgb is not None and not (len(names) == 3 and all(names)):
        raise InputError(f"rgb={','.join(names)} must name three variables, as in nir,red,green")
    if limits and not (len(limits) == 2 and float("-inf") < limits[0] < limits[1] < float("inf")):
        raise InputError(f"limits={limits} must be two numbers, the lower first")
    if stretch is not None and not 0 <= stretch < 50:
        raise InputError(f"stretch={stretch} must be a percentage from 0 to below 50")
    if stretch is not None and limits:
        raise InputError("stretch and limits both set the ends of the colours; give one of them")
    ends = (float(limits[0]), float(limits[1])) if limits else None
    return Colours(names, STRETCH if stretch is None else stretch, ends)


def _refuse(what: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name} does not apply to {what}; leave it out")


def _deliver(
    product: Any, path: PathOrUrl, colours: Colours, overwrite: bool, report: Report
) -> Path:
    from tilestream.exports.delivery.folder import check_folder, write_delivery

    if isinstance(path, Remote):
        raise InputError(
            f"{path} cannot take a delivery all at once; write to a disk, then copy it"
        )
    if path.suffix.lower() in (*_SUFFIXES, ".zarr"):
        raise InputError(f"a delivery is a folder, so {path.name} must not end in {path.suffix}")
    check_folder(path, overwrite)
    with ExitStack() as stack:
        if not (found := as_group(product, stack)):
            raise InputError(f"{path_or_url(product)} is not a Zarr product; make one with `run`")
        with replacing(path.resolve()) as draft:
            notes = write_delivery(draft, found[0], colours, MAKER, report)
            check_folder(path, overwrite)  # files may have been added meanwhile
    for note in notes:
        warnings.warn(note, TilestreamWarning, stacklevel=3)
    return path


def _of_group(
    group: CfGroup, names: Sequence[str], period: str | date | None, thin: bool
) -> Chosen:
    """If the bands are to be `thin`ned, they come from an overview where there is one."""
    about = {key: str(group.attrs[key]) for key in ("id", "datetime") if key in group.attrs}
    bands = []
    for name in names:
        if name not in group.images:
            raise unknown("variable", name, group.images)
        step = choose_step(group, name, period)
        at = step.index if step else None
        about |= {"period": str(step)} if step else {}
        band = group.band(name, name if names[1:] else "", at)  # a composite's zero counts are fill
        if thin and (level := _coarser(group, name, max(band.grid.shape) // MOST_PIXELS)):
            band = replace(level.band(name, step=at), cf_attributes=band.cf_attributes)
        bands.append(band)
    return bands, about


def _of_scene(source: Any, roles: Sequence[str], stack: ExitStack) -> Chosen:
    scene = open_scene(source, stack)
    for role in roles:
        if role in scene.unusable:
            raise InputError(scene.unusable[role])
        if role not in scene.bands:
            raise unknown("band", role, scene.bands)
    about = {"id": scene.id} | ({"datetime": scene.datetime} if scene.datetime else {})
    return [scene.bands[role] for role in roles], about


def _preference(name: str) -> tuple[bool, ...]:
    counts = name in ("count", "quality") or name.endswith("_count")
    spread = name.endswith("_std")
    return counts, name != "lst", not name.startswith("lst_"), spread, not name.endswith("_mean")


def _coarser(group: CfGroup, name: str, factor: int) -> CfGroup | None:
    """The coarsest overview that is at most `factor` times coarser. Each halves the one before."""
    scales = group.attrs.get("multiscales")
    layout = scales.get("layout", ()) if isinstance(scales, dict) else ()
    assets = [str(level.get("asset")) for level in layout if isinstance(level, dict)]
    assets = [asset for asset in assets if asset.isdecimal() and int(asset)]
    levels = map(group.child, reversed(assets[: max(factor.bit_length() - 1, 0)]))
    return next((level for level in levels if level and name in level.variables), None)
