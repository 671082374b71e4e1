"""The `export` function, which writes a product as a GeoTIFF, a picture or a delivery.

The writers are imported where they are used, because GDAL and Matplotlib are slow to load.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from datetime import date
from pathlib import Path
from typing import Any

from tilestream._version import __version__
from tilestream.engine.events import Progress
from tilestream.exports.colours import (
    DEFAULT_STRETCH,
    SAMPLING_PASSES,
    ColourLimits,
    CompositeColours,
    composite_image,
)
from tilestream.exports.image import ExportImage, ProgressCallback, split_progress
from tilestream.exports.selection import (
    BandSelection,
    default_variable,
    select_from_group,
    select_from_scene,
    select_one_band,
)
from tilestream.io.readers.rasters.open_raster import open_if_group, split_options
from tilestream.io.storage.atomic import check_replaceable, replacing
from tilestream.io.storage.files import PathOrUrl, path_or_url
from tilestream.io.storage.locations import Location
from tilestream.io.storage.remote import Remote
from tilestream.model.errors import InputError, TilestreamWarning

# Every export names its software, which is how `overwrite` knows a file that it may replace.
SOFTWARE = f"tilestream {__version__}"
_SUFFIXES = (".png", ".tif", ".tiff")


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
    """Write a product or a mosaic as a GeoTIFF, a PNG picture or a delivery folder.

    The export is made tile by tile and needs no OpenCL device. It takes the place of `output`
    only when it is complete.

    Parameters
    ----------
    product : path, URL or xarray.Dataset
        The product or mosaic to export. It may also be a scene or a lone raster.
    output : path or URL
        The file to write, whose suffix chooses the format. A ``.tif`` is a cloud-optimised
        GeoTIFF of the stored values, with their scale, offset and no-data. A ``.png`` is a map
        with a colour bar, drawn from at most 1600 pixels a side. With `delivery`, this is a
        folder on a disk.
    variable : str, optional
        The variable to export. The default is ``lst``, or else a statistic of it such as
        ``lst_mean``, or else the first variable.
    period : str or datetime.date, optional
        A year, month or day, such as ``"2020-06"``, which chooses the period of a mosaic that
        holds it. It is needed if the mosaic has several periods.
    limits : (float, float), optional
        The values at the lower and upper ends of a map's colour bar, or of all three colours of a
        composite. The default is the 2nd and the 98th percentile.
    colormap : str, optional
        The name of a Matplotlib colormap, for a map. The default depends on the variable. Classes
        and flags keep their own colours.
    rgb : str or sequence of str, optional
        Three variables, or three roles of a scene, to show as red, green and blue in a colour
        composite: ``"swir1,nir,red"``, or a list.
    stretch : float, optional
        The percentage of the values that a composite cuts from each tail: from 0 to below 50, and
        2 by default. It cannot be given with `limits`.
    delivery : bool, default False
        Whether to write a folder of GeoTIFFs, a picture and ISO 19115 metadata, in the form that
        Chuvieco and Hantson (2010, section 7) set for Landsat. `rgb`, `stretch` and `limits` then
        apply to the picture.
    overwrite : bool, default False
        Whether to replace an earlier export. What tilestream did not write is never replaced.
    progress : callable, optional
        Called with a `Progress` as tiles are done.

    Returns
    -------
    pathlib.Path or str
        The path that was written, or its URL as a string.

    Raises
    ------
    InputError
        If the product cannot be exported as asked, an option does not apply to this kind of
        export, or the output may not be replaced.
    TilestreamError
        If the output cannot be written, as on a full disk.

    Warns
    -----
    TilestreamWarning
        If a delivery lacks some of its parts, or has values that its types cannot hold.

    Examples
    --------
    >>> import tilestream
    >>> tilestream.export("out.zarr", "lst.tif")  # doctest: +SKIP
    PosixPath('lst.tif')
    >>> tilestream.export("mosaic.zarr", "june.png", period="2020-06")  # doctest: +SKIP
    PosixPath('june.png')
    >>> tilestream.export("scene.zarr", "colour.tif", rgb="swir1,nir,red")  # doctest: +SKIP
    PosixPath('colour.tif')
    """

    def report(done: int, total: int) -> None:
        if progress:
            progress(Progress(done, total))

    path = path_or_url(output)
    colours = _parse_colours(rgb, stretch, limits)
    if delivery:
        _refuse_options("a delivery", variable=variable, period=period, colormap=colormap)
        return _export_delivery(product, path, colours, overwrite, report)

    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path.name} must end in .tif or .png; a folder needs --delivery")
    is_png = path.suffix.lower() == ".png"
    if colours.names:
        _refuse_options("a colour composite", variable=variable, colormap=colormap)
    elif stretch is not None:
        raise InputError("stretch applies to a colour composite; name its variables with --rgb")
    elif not is_png and (limits or colormap):
        raise InputError("limits and a colormap apply to a .png only")
    _check_output_file(path, is_png, overwrite)

    with ExitStack() as stack:
        selection = _select_bands(
            product, colours.names, variable, period, use_overviews=is_png, stack=stack
        )
        with replacing(path) as draft:
            if is_png:
                _write_png(draft, selection, colours, limits, colormap, report)
            else:
                _write_geotiff(draft, selection, colours, report)
    return path if isinstance(path, Path) else str(path)


def _parse_colours(
    rgb: str | Sequence[str] | None, stretch: float | None, limits: ColourLimits | None
) -> CompositeColours:
    """Check the options about colours. Without `rgb`, the result has no names."""
    parts = rgb.split(",") if isinstance(rgb, str) else rgb
    names = [str(part).strip() for part in parts or ()]
    if rgb is not None and not (len(names) == 3 and all(names)):
        raise InputError(f"rgb={','.join(names)} must name three variables, as in nir,red,green")
    if limits and not (len(limits) == 2 and -math.inf < limits[0] < limits[1] < math.inf):
        given = ",".join(map(str, limits))
        raise InputError(f"limits={given} must be two numbers, the lower first")
    if stretch is not None and not 0 <= stretch < 50:
        raise InputError(f"stretch={stretch} must be a percentage from 0 to below 50")
    if stretch is not None and limits:
        raise InputError("stretch and limits both set the ends of the colours; give one of them")
    return CompositeColours(
        names,
        stretch=DEFAULT_STRETCH if stretch is None else stretch,
        limits=(float(limits[0]), float(limits[1])) if limits else None,
    )


def _refuse_options(what: str, **options: object) -> None:
    """Raise an error if any of `options` is given, since they do not apply to `what`."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name} does not apply to {what}; leave it out")


def _check_output_file(path: PathOrUrl, is_png: bool, overwrite: bool) -> None:
    """Refuse a file that exists, unless it is an earlier export and `overwrite` is set."""
    if is_png:
        from tilestream.exports.png import read_software
    else:
        from tilestream.exports.cog import read_software

    def is_ours(file: Path) -> bool:
        return read_software(file).startswith("tilestream")

    check_replaceable(path, is_ours, overwrite)


def _select_bands(
    product: Any,
    rgb_names: Sequence[str],
    variable: str | None,
    period: str | date | None,
    use_overviews: bool,
    stack: ExitStack,
) -> BandSelection:
    """Open the three bands of a composite or, without `rgb_names`, the one variable to export.

    `use_overviews` allows a coarser copy of a band, where only a subsample of it will be drawn.
    """
    path, options = split_options("the product", product)
    opened = None if options else open_if_group(path, stack)
    if opened:
        default = opened.array_name or default_variable(opened.group)
        names = rgb_names or [variable or default]
        return select_from_group(opened.group, names, period, use_overviews)
    _refuse_options("a scene", period=period)
    if not rgb_names:
        return select_one_band(product, variable, stack)
    return select_from_scene(product, rgb_names, stack)


def _write_png(
    path: Path,
    selection: BandSelection,
    colours: CompositeColours,
    limits: ColourLimits | None,
    colormap: str | None,
    progress: ProgressCallback,
) -> None:
    """Draw a colour composite if `colours` has names, and otherwise a map with a colour bar."""
    from tilestream.exports.png import write_composite, write_map

    title = "  ".join(selection.tags.values())
    if colours.names:
        write_composite(path, colours, selection.bands, title, SOFTWARE, progress)
    else:
        name = selection.names[0]
        band = selection.bands[0]
        write_map(path, name, band, title, limits, colormap, SOFTWARE, progress)


def _write_geotiff(
    path: Path, selection: BandSelection, colours: CompositeColours, progress: ProgressCallback
) -> None:
    """Write a colour composite if `colours` has names, and otherwise one band as it is stored."""
    from tilestream.exports.cog import SOFTWARE_TAG, write_cog

    tags = dict(selection.tags)
    if colours.names:
        passes = split_progress(progress, SAMPLING_PASSES + 1)
        image = composite_image(colours, selection.bands, passes)
        progress = next(passes)  # the last pass writes the file
    else:
        band = selection.bands[0]
        image = ExportImage.from_band(selection.names[0], band)
        for key in ("flag_meanings", "long_name"):
            if key in band.cf_attributes:
                tags[key] = str(band.cf_attributes[key])
    tags[SOFTWARE_TAG] = SOFTWARE
    write_cog(path, image, tags, progress)


def _export_delivery(
    product: Any,
    path: PathOrUrl,
    colours: CompositeColours,
    overwrite: bool,
    progress: ProgressCallback,
) -> Path:
    """Build a delivery beside `path`, rename it into place, and warn of what it lacks."""
    from tilestream.exports.delivery.folder import check_folder, write_delivery

    if isinstance(path, Remote):
        raise InputError(
            f"{path} cannot take a delivery all at once; write to a disk, then copy it"
        )
    if path.suffix.lower() in (*_SUFFIXES, ".zarr"):
        raise InputError(f"a delivery is a folder, so {path.name} must not end in {path.suffix}")
    check_folder(path, overwrite)

    with ExitStack() as stack:
        opened = open_if_group(product, stack)
        if not opened:
            raise InputError(f"{path_or_url(product)} is not a Zarr product; make one with `run`")
        with replacing(path.resolve()) as draft:
            messages = write_delivery(draft, opened.group, colours, SOFTWARE, progress)
            check_folder(path, overwrite)  # files may have been added meanwhile

    for message in messages:
        warnings.warn(message, TilestreamWarning, stacklevel=3)  # at the call of `export`
    return path
