"""Compares the standard Landsat chain with GRASS GIS, GDAL and the USGS's QA band.

    python bench/outside.py

It needs Debian's grass-core and gdal-bin, and prints the tables of docs/validation.md.
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import rasterio
from contest import SHARED

import tilestream

DATA, RECIPE = SHARED / "data", "landsat-standard"
ROLES = ("blue", "green", "red", "nir", "swir1", "swir2")
SCENES = {
    "Landsat 8, Marburg": ("landsat-marburg-dem/LC08*MTL.txt", "2 3 4 5 6 7 10"),
    "Landsat 7, Marburg": ("landsat-marburg-dem/LE07*MTL.txt", "1 2 3 4 5 7 61"),
    "Landsat 5, Pará": ("landsat5-para-dem/*MTL.txt", "1 2 3 4 5 7 6"),
}
DEMS = {"Landsat 8, Marburg": "DEM.TIF", "Landsat 5, Pará": "srtm_lsat.tif"}


def read(path):
    with rasterio.open(path) as file:
        return file.read(1, masked=True).astype("f8").filled(np.nan)


def with_grass(mtl, folder):
    stem, lines = str(mtl).removesuffix("MTL.txt"), []
    (folder / "MTL.txt").write_bytes(mtl.read_bytes().rstrip(b"\0"))
    for band in mtl.parent.glob(f"{Path(stem).name}B[0-9]*.TIF"):
        number = str(band).removeprefix(f"{stem}B").removesuffix(".TIF").replace("_VCID_", "")
        lines.append(f"r.in.gdal --q '{band}' output=B.{number}")
    lines += ["g.region raster=B.4", "i.landsat.toar --q input=B. output=T. metfile=MTL.txt"]
    lines += [
        "for m in $(g.list raster pattern='T.*'); do r.out.gdal --q -c $m output=$m.tif; done"
    ]
    line = "grass", "--tmp-location", f"{stem}B4.TIF", "--exec", "sh", "-ec", "\n".join(lines)
    subprocess.run(line, cwd=folder, check=True, capture_output=True)


def radiometry():
    print("| Scene | Reflectance, largest difference | As a share, by band | Temperature, K |")
    print("|---|---|---|---|")
    for name, (pattern, numbers) in SCENES.items():
        mtl, outputs = next(DATA.glob(pattern)), [*(f"toa_{role}" for role in ROLES), "bt_tir1"]
        ours = tilestream.compute(
            mtl, recipe=RECIPE, outputs=outputs, settings={"masks": "qa", "mask": "none"}
        )
        with tempfile.TemporaryDirectory() as folder:
            with_grass(mtl, Path(folder))
            theirs = np.array([read(f"{folder}/T.{number}.tif") for number in numbers.split()])
        ours = np.array([ours[output] for output in outputs], "f8")
        ours[:6] = ours[:6].clip(min=0)  # as GRASS does
        worst = np.nanmax(abs(ours - theirs), axis=(1, 2))
        shares = 100 * (np.nanmean(ours, axis=(1, 2)) / np.nanmean(theirs, axis=(1, 2)) - 1)
        listed = ", ".join(f"{share:+.2f}" for share in shares[:6])
        print(f"| {name} | {worst[:6].max():.1e} | {listed} % | {worst[6]:.1e} |")


def terrain():
    print("\n| DEM | Slope, largest difference from `gdaldem` | Aspect |\n|---|---|---|")
    for name, file in DEMS.items():
        mtl, worst = next(DATA.glob(SCENES[name][0])), []
        settings = {"dem": mtl.with_name(file), "masks": "qa", "mask": "none"}
        ours = tilestream.compute(mtl, recipe=RECIPE, outputs="slope,aspect", settings=settings)
        for what in ("slope", "aspect"):
            with tempfile.TemporaryDirectory() as folder:
                subprocess.run(
                    ["gdaldem", what, "-q", settings["dem"], f"{folder}/a.tif"], check=True
                )
                apart = (ours[what].values - read(f"{folder}/a.tif") + 180) % 360 - 180
            worst.append(f"{np.nanmax(abs(apart)):.0e}°")
        print(f"| {name.partition(', ')[2]} | {' | '.join(worst)} |")


def clouds():
    dates = sorted((DATA / "landsat-flathead").iterdir())
    blues = [
        tilestream.compute(each, outputs="blue", settings={"mask": "none"}).blue for each in dates
    ]
    reference = blues[0].copy(data=np.fmin.reduce(blues))
    ours = tilestream.compute(
        dates[0], recipe="masks", settings={"reference": reference}
    ).quality.values
    qa = np.nan_to_num(read(next(dates[0].glob("*BQA.TIF")))).astype("u2")
    seen = (ours & 1 == 0) & (qa > 1)
    print("\n| Flag | Ours | USGS | Agreement | Of ours, they have | Of theirs, we have | Kappa |")
    print("|---|---|---|---|---|---|---|")
    for name, bit, theirs in (("cloud", 2, qa & 16 != 0), ("shadow", 4, qa >> 7 & 3 == 3)):
        a, b = (ours & bit != 0)[seen], theirs[seen]
        chance, same = a.mean() * b.mean() + (~a).mean() * (~b).mean(), (a == b).mean()
        shares = a.mean(), b.mean(), same, b[a].mean(), a[b].mean()
        listed = " | ".join(f"{100 * share:.1f} %" for share in shares)
        print(f"| `{name}` | {listed} | {(same - chance) / (1 - chance):.2f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", tilestream.TilestreamWarning)
    radiometry()
    terrain()
    clouds()
