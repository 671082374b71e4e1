"""Draws a PNG: one band as a map with a colour bar, or three as a colour composite."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image, UnidentifiedImageError
from PIL.PngImagePlugin import PngInfo

from tilestream.exports.colours import ColourLimits, CompositeColours, to_rgba
from tilestream.exports.image import ProgressCallback, common_grid, split_progress, subsample
from tilestream.exports.palettes import DEFAULT_PERCENTILES, FlagLegend, choose_colormap
from tilestream.model.grid import Grid, parse_crs
from tilestream.model.scene import Band
from tilestream.model.swath import Geometry

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_DATA_GREY = "0.85"

_Extent = tuple[float, float, float, float]  # left, right, bottom and top, as `imshow` takes them


def write_map(
    path: Path,
    name: str,
    band: Band,
    title: str,
    limits: ColourLimits | None,
    colormap: str | None,
    software: str,
    progress: ProgressCallback,
) -> None:
    """Draw a subsample of the variable `name` as a map, with axes, a title and a colour bar.

    `limits` and `colormap` are the user's, or None for the defaults. Classes and flags ignore both.
    """
    from matplotlib.figure import Figure  # it looks for fonts, which a composite does not need

    legend = FlagLegend.from_attributes(band.cf_attributes)
    colours = choose_colormap(name, band.units, legend, colormap)
    values = subsample(band, progress)
    if legend:
        values = legend.entry_indices(values)
        limits = legend.limits
    elif limits is None and np.isfinite(values).any():
        limits = tuple(np.nanpercentile(values, DEFAULT_PERCENTILES))
    low, high = limits or (0, 1)

    figure = Figure(figsize=(8, 7), layout="compressed")
    axes = figure.add_subplot(facecolor=_NO_DATA_GREY)
    crs = _crs_of_axes(band.grid)
    extent = _extent(band.grid, values.shape)
    image = axes.imshow(
        values, colours, vmin=low, vmax=high, extent=extent, interpolation="nearest"
    )
    if crs:
        _set_map_axes(axes, crs)
    else:
        axes.set(xlabel="column", ylabel="row")
    axes.set_title(title, fontsize=10, parse_math=False, wrap=True)

    bar = figure.colorbar(image, extend="neither" if legend else "both")
    label = name if band.units in (None, "1") else f"{name} ({band.units})"
    bar.set_label(label, parse_math=False)
    if legend:
        bar.set_ticks(range(len(legend.names)), labels=legend.names, parse_math=False)
    figure.savefig(
        path, format="png", dpi=130, bbox_inches="tight", metadata={"Software": software}
    )


def _crs_of_axes(grid: Geometry) -> str | None:
    """Return the CRS for a map's axes, or None if they must show rows and columns.

    That is so for a swath, and for a grid that is rotated or has no CRS.
    """
    if isinstance(grid, Grid) and grid.transform[1] == grid.transform[3] == 0:
        return grid.crs or None
    return None


def _extent(grid: Geometry, sample_shape: tuple[int, ...]) -> _Extent | None:
    """Return where a sample of a grid lies on the axes, or None if its own pixels are the units."""
    height, width = grid.shape
    if isinstance(grid, Grid) and _crs_of_axes(grid):
        x_step, _, left, _, y_step, top = grid.transform
        return left, left + x_step * width, top + y_step * height, top
    if sample_shape == grid.shape:
        return None
    return 0, width, height, 0


def _set_map_axes(axes: "Axes", crs: str) -> None:
    """Make coordinates grow to the right and upwards, and label the axes with their CRS."""
    axes.set(xlim=sorted(axes.get_xlim()), ylim=sorted(axes.get_ylim()))
    parsed = parse_crs(crs)
    axes.set_xlabel(f"{parsed.name} ({parsed.axis_info[0].unit_name})", parse_math=False)
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.locator_params(nbins=5)


def write_composite(
    path: Path,
    colours: CompositeColours,
    bands: Sequence[Band],
    title: str,
    software: str,
    progress: ProgressCallback,
) -> None:
    """Write a subsample of three bands as a colour composite: the pixels alone, without axes.

    If the grid has a CRS, north is at the top and east on the right. The title goes into the
    file's metadata.
    """
    grid = common_grid(dict(zip(colours.names, bands, strict=True)))
    passes = split_progress(progress, len(bands))
    samples = [subsample(band, next(passes)) for band in bands]
    limits = [colours.limits_for(sample) for sample in samples]
    pixels = np.moveaxis(to_rgba(samples, limits), 0, -1)

    if isinstance(grid, Grid) and grid.crs:
        x_step, _, _, _, y_step, _ = grid.transform
        if y_step > 0:
            pixels = pixels[::-1]
        if x_step < 0:
            pixels = pixels[:, ::-1]

    metadata = PngInfo()
    metadata.add_text("Software", software)
    metadata.add_text("Title", title)
    Image.fromarray(pixels).save(path, "png", pnginfo=metadata)


def read_software(path: Path) -> str:
    """Return the software that wrote a picture, or "" if it names none or cannot be read."""
    try:
        with Image.open(path) as image:
            return str(image.info.get("Software", ""))
    except (UnidentifiedImageError, OSError):
        return ""
