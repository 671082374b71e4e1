"""Draws a PNG: one band as a map with a colour bar, or three as a colour composite."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import Colormap, ListedColormap
from numpy.typing import NDArray
from PIL import Image, UnidentifiedImageError
from PIL.PngImagePlugin import PngInfo

from tilestream.exports.colours import Colours, rgba
from tilestream.exports.image import Report, common_grid, passes, thinned
from tilestream.model.errors import unknown
from tilestream.model.grid import Grid, parse_crs
from tilestream.model.scene import Band

PERCENTILES = (2, 98)  # which the colours span by default
_COLOURS = {"ndvi": "RdYlGn", "pv": "YlGn"}


@dataclass(frozen=True)
class Key:
    """The names of a CF flag variable's classes or bits. A pixel shows its first that applies."""

    names: Sequence[str]
    codes: Sequence[int]
    bits: bool

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> "Key | None":
        names = str(attrs.get("flag_meanings", "")).split()
        codes = list(attrs.get("flag_masks", attrs.get("flag_values", ())))
        if not names or len(names) != len(codes):
            return None
        return (
            cls(["none", *names], [0, *codes], True)
            if "flag_masks" in attrs
            else cls(names, codes, False)
        )

    def positions(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        whole = np.nan_to_num(values).astype("i8")
        applies = [
            whole & code != 0 if self.bits and code else values == code for code in self.codes
        ]
        return np.asarray(np.select(applies, list(map(float, range(len(applies)))), np.nan))


def palette(name: str, units: str | None, key: Key | None, colormap: str | None) -> Colormap:
    """The colours of a variable. Classes have their own, whatever `colormap` is."""
    stem = name.partition("_")[0] if not name.endswith(("_count", "_std")) else name
    colormap = colormap or _COLOURS.get(stem, "inferno" if units == "K" else "viridis")
    if colormap not in matplotlib.colormaps:
        raise unknown("colormap", colormap, matplotlib.colormaps)
    if key:
        colours = matplotlib.colormaps["tab20"](np.arange(len(key.names)) % 20)
        return ListedColormap(colours, "tab20")
    return matplotlib.colormaps[colormap]


def write_picture(
    path: Path,
    name: str,
    band: Band,
    title: str,
    key: Key | None,
    limits: tuple[float, float] | None,
    colormap: str | None,
    maker: str,
    progress: Report,
) -> None:
    from matplotlib.figure import Figure  # it looks for fonts, which map tiles do not need

    colours, values = palette(name, band.units, key, colormap), thinned(band, progress)
    if key:
        values = key.positions(values)
        limits = (-0.5, len(key.names) - 0.5)
    elif limits is None and np.isfinite(values).any():
        limits = tuple(np.nanpercentile(values, PERCENTILES))

    figure = Figure(figsize=(8, 7), layout="compressed")
    axes = figure.add_subplot(facecolor="0.85")
    grid, extent = band.grid, None
    if isinstance(grid, Grid) and grid.crs and grid.transform[1] == grid.transform[3] == 0:
        (height, width), (a, _, c, _, e, f) = grid.shape, grid.transform
        extent = (c, c + a * width, f + e * height, f)
    else:
        axes.set(xlabel="column", ylabel="row")
        extent = None if grid.shape == values.shape else (0, grid.shape[1], grid.shape[0], 0)
        grid = Grid(None, (1, 0, 0, 0, 1, 0), grid.shape)
    low, high = limits or (0, 1)
    image = axes.imshow(
        values, colours, vmin=low, vmax=high, extent=extent, interpolation="nearest"
    )
    if grid.crs:
        axes.set(xlim=sorted(axes.get_xlim()), ylim=sorted(axes.get_ylim()))
        crs = parse_crs(grid.crs)
        axes.set_xlabel(f"{crs.name} ({crs.axis_info[0].unit_name})", parse_math=False)
        axes.ticklabel_format(style="plain", useOffset=False)
        axes.locator_params(nbins=5)
    axes.set_title(title, fontsize=10, parse_math=False, wrap=True)
    bar = figure.colorbar(image, extend="neither" if key else "both")
    bar.set_label(name + f" ({band.units})" * (band.units not in (None, "1")), parse_math=False)
    if key:
        bar.set_ticks(range(len(key.names)), labels=key.names, parse_math=False)
    figure.savefig(path, format="png", dpi=130, bbox_inches="tight", metadata={"Software": maker})


def write_composite(
    path: Path, colours: Colours, bands: Sequence[Band], title: str, maker: str, progress: Report
) -> None:
    """The pixels alone, thinned, with north at the top and east on the right."""
    grid = common_grid(dict(zip(colours.names, bands, strict=True)))
    planes = list(map(thinned, bands, passes(progress, len(bands))))
    pixels = np.moveaxis(rgba(planes, list(map(colours.ends, planes))), 0, -1)
    if isinstance(grid, Grid) and grid.crs:
        pixels = pixels[
            :: -1 if grid.transform[4] > 0 else 1, :: -1 if grid.transform[0] < 0 else 1
        ]
    about = PngInfo()
    about.add_text("Software", maker)
    about.add_text("Title", title)
    Image.fromarray(pixels).save(path, "png", pnginfo=about)


def software(path: Path) -> str:
    try:
        with Image.open(path) as image:
            return str(image.info.get("Software", ""))
    except (UnidentifiedImageError, OSError):
        return ""
