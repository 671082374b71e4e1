"""One variable of a product, as a cloud-optimised GeoTIFF or a picture."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from tilestream._version import __version__
from tilestream.engine.events import Progress
from tilestream.io.destination import check_outside_stores, write_errors
from tilestream.io.locations import Location, is_url, normalise
from tilestream.io.rasters import as_group
from tilestream.model.errors import InputError, unknown

MAKER = f"tilestream {__version__}"


def export(
    product: Any,
    output: Location,
    *,
    variable: str | None = None,
    limits: tuple[float, float] | None = None,
    colormap: str | None = None,
    overwrite: bool = False,
    progress: Callable[[Progress], object] | None = None,
) -> Path:
    """Writes a .tif or a .png of `variable`: by default `lst`, or else the first.

    A picture's colours span `limits`, by default the 2nd to the 98th percentile.
    """
    path = Path(normalise(output))
    is_picture = path.suffix.lower() == ".png"
    if is_url(normalise(output)) or not (is_picture or path.suffix.lower() in (".tif", ".tiff")):
        raise InputError(f"{path.name} must be a local file ending in .tif or .png")
    if not is_picture and (limits or colormap):
        raise InputError("limits and a colormap apply to a .png only")
    if limits and not (len(limits) == 2 and float("-inf") < limits[0] < limits[1] < float("inf")):
        raise InputError(f"limits={limits} must be two numbers, the lower first")
    check_outside_stores(path)
    if is_picture:
        from tilestream.io.picture import Key, software, write_picture
    else:
        from tilestream.io.cog import SOFTWARE, software, write_cog
    if path.exists() and not software(path).startswith("tilestream"):
        raise InputError(f"{path} exists and is not tilestream's; choose another output")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already; use --overwrite to replace it")

    def report(done: int, total: int) -> None:
        if progress:
            progress(Progress(done, total))

    with ExitStack() as stack:
        if not (found := as_group(product, stack)):
            raise InputError(f"{product} is not a Zarr product")
        group, names = found[0], found[0].images
        usual = sorted(names, key=lambda name: (name != "lst", name == "quality"))
        name = variable or found[1] or next(iter(usual), "")
        if name not in names:
            raise unknown("variable", name, names)
        band, attrs = group.band(name), group.variables[name].attrs
        about = {key: str(group.attrs[key]) for key in ("id", "datetime") if key in group.attrs}
        with write_errors(str(path)):
            path.parent.mkdir(parents=True, exist_ok=True)
            folder = stack.enter_context(TemporaryDirectory(".partial", ".", path.parent))
            draft = Path(folder, f"draft{path.suffix}")
            if is_picture:
                title = "  ".join(about.values())
                write_picture(
                    draft, name, band, title, Key.of(attrs), limits, colormap, MAKER, report
                )
            else:
                tags = about | {
                    k: str(attrs[k]) for k in ("long_name", "flag_meanings") if k in attrs
                }
                blends = "flag_meanings" not in attrs and not band.flag_scheme
                write_cog(draft, name, band, tags | {SOFTWARE: MAKER}, blends, report)
            draft.replace(path)
    return path
