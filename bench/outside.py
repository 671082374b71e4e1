"""Compares the standard Landsat chain with GRASS GIS, GDAL and the USGS's QA band.

    python bench/outside.py [radiometry|terrain|clouds]...

It prints the tables of docs/validation.md. All three need sample data, the first Debian's
grass-core, and the second gdal-bin.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import rasterio
from harness import contest
from inputs.samples import DATA

import tilestream
from tests.samples.sample_data import MissingSampleError

RECIPE = "landsat-standard"
UNMASKED = {"masks": "qa", "mask": "none"}
REFLECTANCES = [f"toa_{role}" for role in ("blue", "green", "red", "nir", "swir1", "swir2")]
# Each scene's MTL file, and GRASS's numbers for the bands of REFLECTANCES and for the thermal one.
SCENES = {
    "Landsat 8, Marburg": ("landsat-marburg-dem/LC08*MTL.txt", [2, 3, 4, 5, 6, 7, 10]),
    "Landsat 7, Marburg": ("landsat-marburg-dem/LE07*MTL.txt", [1, 2, 3, 4, 5, 7, 61]),
    "Landsat 5, Pará": ("landsat5-para-dem/*MTL.txt", [1, 2, 3, 4, 5, 7, 6]),
}
# Each place's DEM, and the MTL file of a scene on its grid.
DEMS = {
    "Marburg": ("landsat-marburg-dem/DEM.TIF", "landsat-marburg-dem/LC08*MTL.txt"),
    "Pará": ("landsat5-para-dem/srtm_lsat.tif", "landsat5-para-dem/*MTL.txt"),
}
# Flags of our `quality`.
FILL = 1
CLOUD = 2
SHADOW = 4


class MissingToolError(Exception):
    """A program to compare with is not installed."""


def require_tool(command, package):
    if not shutil.which(command):
        raise MissingToolError(f"{command} is not installed; it is in Debian's {package}")


def read(path):
    with rasterio.open(path) as file:
        return file.read(1, masked=True).astype("f8").filled(np.nan)


def with_grass(mtl, numbers):
    """Return some bands of a scene as `i.landsat.toar` calibrates them."""
    require_tool("grass", "grass-core")
    stem = mtl.name.removesuffix("MTL.txt")
    script = []
    for band in mtl.parent.glob(f"{stem}B[0-9]*.TIF"):
        number = band.stem.removeprefix(f"{stem}B").replace("_VCID_", "")
        script.append(f"r.in.gdal --q '{band}' output=B.{number}")
    script += [
        "g.region raster=B.4",
        "i.landsat.toar --q input=B. output=T. metfile=MTL.txt",
        "for m in $(g.list raster pattern='T.*'); do r.out.gdal --q -c $m output=$m.tif; done",
    ]
    red = mtl.with_name(f"{stem}B4.TIF")
    command = ["grass", "--tmp-location", red, "--exec", "sh", "-ec", "\n".join(script)]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "MTL.txt").write_bytes(mtl.read_bytes().rstrip(b"\0"))
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return np.array([read(f"{folder}/T.{number}.tif") for number in numbers])


def with_gdaldem(quantity, dem):
    """Return a DEM's slope or aspect, in degrees."""
    require_tool("gdaldem", "gdal-bin")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["gdaldem", quantity, "-q", dem, f"{folder}/a.tif"], check=True)
        return read(f"{folder}/a.tif")


def radiometry():
    """Print how far reflectances and brightness temperatures are from those of GRASS."""
    outputs = [*REFLECTANCES, "bt_tir1"]
    rows = []
    for name, (pattern, numbers) in SCENES.items():
        mtl = DATA.scene(pattern)
        theirs = with_grass(mtl, numbers)
        product = tilestream.compute(mtl, recipe=RECIPE, outputs=outputs, settings=UNMASKED)
        ours = np.array([product[output] for output in outputs], "f8")
        ours[:-1] = ours[:-1].clip(min=0)  # as GRASS does
        worst = np.nanmax(abs(ours - theirs), axis=(1, 2))
        percents = 100 * (np.nanmean(ours, axis=(1, 2)) / np.nanmean(theirs, axis=(1, 2)) - 1)
        by_band = ", ".join(f"{percent:+.2f}" for percent in percents[:-1])
        rows.append([name, f"{worst[:-1].max():.1e}", f"{by_band} %", f"{worst[-1]:.1e}"])
    head = ["Scene", "Reflectance, largest difference", "As a share, by band", "Temperature, K"]
    contest.print_table(head, rows)


def terrain():
    """Print how far slope and aspect are from those of gdaldem."""
    rows = []
    for place, (dem_name, pattern) in DEMS.items():
        dem = DATA / dem_name
        theirs = {quantity: with_gdaldem(quantity, dem) for quantity in ("slope", "aspect")}
        ours = tilestream.compute(
            DATA.scene(pattern),
            recipe=RECIPE,
            outputs=list(theirs),
            settings=UNMASKED | {"dem": dem},
        )
        row = [place]
        for quantity, degrees in theirs.items():
            difference = (ours[quantity].values - degrees + 180) % 360 - 180
            row.append(f"{np.nanmax(abs(difference)):.0e}°")
        rows.append(row)
    contest.print_table(["DEM", "Slope, largest difference from `gdaldem`", "Aspect"], rows)


def mask_agreement(ours, theirs):
    """Return the cells of a table's row that compare two masks."""
    same = (ours == theirs).mean()
    by_chance = ours.mean() * theirs.mean() + (~ours).mean() * (~theirs).mean()
    kappa = (same - by_chance) / (1 - by_chance)
    shares = ours.mean(), theirs.mean(), same, theirs[ours].mean(), ours[theirs].mean()
    return [*(f"{100 * share:.1f} %" for share in shares), f"{kappa:.2f}"]


def clouds():
    """Print how our cloud and shadow flags agree with the USGS's, over Flathead Lake."""
    blues = []
    for date in DATA.glob("landsat-flathead/*"):
        blues.append(tilestream.compute(date, outputs="blue", settings={"mask": "none"}).blue)
    reference = blues[0].copy(data=np.fmin.reduce(blues))
    scene = DATA / "landsat-flathead/lc8_fmask"
    product = tilestream.compute(scene, recipe="masks", settings={"reference": reference})
    quality = product.quality.values

    # In Collection 1, bit 4 is cloud, and bits 7 and 8 are the confidence of a shadow.
    qa = np.nan_to_num(read(next(scene.glob("*BQA.TIF")))).astype("u2")
    masks = {
        "cloud": ((quality & CLOUD) != 0, (qa & 16) != 0),
        "shadow": ((quality & SHADOW) != 0, (qa >> 7) & 3 == 3),
    }
    has_data = ((quality & FILL) == 0) & (qa > 1)
    rows = []
    for name, (ours, theirs) in masks.items():
        rows.append([f"`{name}`", *mask_agreement(ours[has_data], theirs[has_data])])
    head = [
        "Flag",
        "Ours",
        "USGS",
        "Agreement",
        "Of ours, they have",
        "Of theirs, we have",
        "Kappa",
    ]
    contest.print_table(head, rows)


def main():
    """Print the tables that can be made, and say what each of the others lacks."""
    parts = {"radiometry": radiometry, "terrain": terrain, "clouds": clouds}
    parser = argparse.ArgumentParser(description=__doc__)
    contest.add_parts(parser, list(parts))
    warnings.simplefilter("ignore", tilestream.TilestreamWarning)
    status = 0
    for name in parser.parse_args().parts:
        try:
            parts[name]()
        except (MissingSampleError, MissingToolError) as error:
            print(f"{name}: {error}", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
