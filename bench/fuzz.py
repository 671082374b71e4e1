"""Mutates what users write. Each input must be read, or refused with an InputError, quickly.

    python bench/fuzz.py [TARGET...] [--seconds N] [--seed N]

Expressions that are accepted are also compiled and run, a batch at a time.
"""

import argparse
import json
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from datetime import date
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr
from contest import SHARED
from pyhdf.SD import SD, SDC

import tilestream
from tilestream.io.formats.geojson import read_polygons
from tilestream.io.formats.point_tables import read_control_points, read_stations
from tilestream.io.storage.files import File
from tilestream.kernels.surface.legends import read_emissivities, read_legend
from tilestream.model import expression as formula
from tilestream.model import quality, recipe, sensor
from tilestream.model.grid import Grid
from tilestream.server.config import read_config

ROOT, SLOW = Path(__file__).parents[1], 2
JUNK = [*"()[]{},;.=-+*/^%<>!&|\"'#\\e0é\0\t\n\r\ufeff\u2212\u0663"]
JUNK += ["nan", "inf", "-1", "1e400", "9999999999", " if ", " else ", " and ", "null", "2020-02-30"]
PLACE = {"y": 5600000 - 30.0 * np.arange(9), "x": 400000 + 30.0 * np.arange(9)}
PLACE["spatial_ref"] = (), 0, {"crs_wkt": "EPSG:32633"}
BAND = ("y", "x"), np.random.default_rng(0).random((9, 9), "f4")
SCENE = xr.Dataset(
    dict.fromkeys(("red", "nir", "green", "swir1"), BAND), PLACE, {"sensor": "landsat-8"}
)
WARM = SCENE.assign(tir1=SCENE.red + 9, tir2=SCENE.nir + 8)
SPLIT_WINDOW = {"method": "split_window", "water_vapour": 2}
SQUARE = {"type": "Polygon", "coordinates": [[[13, 50], [14, 50], [14, 51], [13, 51], [13, 50]]]}
FEATURES = [{"type": "Feature", "properties": {"name": name}, "geometry": SQUARE} for name in "ab"]
LANDSAT = SHARED / "data/landsat-c2-l1/LC08_L1GT_089074_20220506_20220512_02_T2"
accepted = []


def mutated(text):
    for _ in range(random.choice([1, 1, 2, 4])):
        at, other = (random.randrange(len(text) + 1) for _ in range(2))
        pieces = random.choice(JUNK), "", text[other : other + 20], random.choice(JUNK) * 300
        piece = random.choices(pieces, [9, 4, 4, 1])[0]
        text = text[:at] + piece + text[at + random.choice([0, 0, 1, 3, 12]) :]
    return text


def grown(depth=4):
    if not depth or random.random() < 0.2:
        return random.choice(
            ["red", "nir", "cloud", "pi", "nan", "0", "2", "0.5", "1e30", "grid_row"]
        )
    name, counts = random.choice(list(formula.FUNCTIONS.items()))
    operator = random.choice([*formula.COMPARISONS, *"+-*/%^&|", " and ", "**"])
    forms = [f"({{}}{operator}{{}})"] * 4 + ["-{}", "(not {})", "({} if {} else {})"]
    form = random.choice(
        [*forms, *[f"{name}({', '.join(['{}'] * random.choice(counts[:3]))})"] * 3]
    )
    return form.format(*(grown(depth - 1) for _ in range(form.count("{}"))))


def expression(path):
    text = path.read_text()
    formula.parse(text)
    if random.random() < 0.1:  # planning takes a thousand times as long as parsing
        tilestream.explain(SCENE, recipe="indices", expressions={"x": text})
        accepted.append(text)


def mtl(path):
    (band := path.with_name("LT52240631988227CUB02_B4.TIF")).exists() or band.symlink_to(
        SHARED / "data/landsat5-para-dem" / band.name
    )
    tilestream.info(path)


def beside(path):
    """Metadata of a real scene, among its bands."""
    for band in LANDSAT.glob("*.TIF" if "MTL" in path.name else "*"):
        path.with_name(band.name).exists() or path.with_name(band.name).symlink_to(band)
    tilestream.info(path)


def local_item():
    text = of(LANDSAT, f"{LANDSAT.name}_stac.json")()
    return re.sub(r'\w+://[^"]*?([^"/]*")', r"\1", text)


def item(path):
    if not re.search(r":[:/\\]", path.read_text()):  # nothing that could be a URL is followed
        beside(path)


@cache
def granule(kind):
    """A small HDF file, and its texts of metadata."""
    sys.path.insert(0, str(ROOT))
    from tests.io.readers import granules, modis_files

    with tempfile.TemporaryDirectory() as folder:
        if kind == "swath":
            path = next(SHARED.glob("data/modis/MOD11_L2*.hdf"))
        elif kind == "aster":
            path = granules.aster(Path(folder, "a.hdf"))
        else:
            path = modis_files.daily(Path(folder))[0]
        texts = (file := SD(str(path))).attributes()
        file.end()
        return path.read_bytes(), texts


def in_hdf(kind, attribute):
    def read(path):
        path.with_suffix(".hdf").write_bytes(granule(kind)[0])
        file = SD(str(path.with_suffix(".hdf")), SDC.WRITE)
        file.attr(attribute).set(SDC.CHAR8, path.read_bytes().decode("latin-1") or " ")
        file.end()
        tilestream.info(path.with_suffix(".hdf"))

    return "granule", lambda: granule(kind)[1][attribute].strip("\0"), read


def of(*path):
    return lambda: Path(*path).read_text().strip("\0")


# A file's name, a seed for it, and its reader.
TARGETS = {
    "expression": ("x", grown, expression),
    "recipe": (
        "r.toml",
        lambda: of(
            recipe.RECIPE_FOLDER, random.choice(["masks.toml", "indices.toml", "blocks.toml"])
        )(),
        lambda path: tilestream.explain(SCENE, recipe=path),
    ),
    "layout": (
        "l.toml",
        of(quality.FOLDER, "mod09-state.toml"),
        lambda p: quality.load_layout(str(p)).rules,
    ),
    "configuration": (
        "d.toml",
        lambda: of(ROOT, "docs/daily.md")().partition("```toml")[2].partition("```")[0],
        read_config,
    ),
    "mtl": ("LT5_MTL.txt", of(SHARED, "data/landsat5-para-dem/LT52240631988227CUB02_MTL.txt"), mtl),
    "mtl xml": ("L_MTL.xml", of(LANDSAT, f"{LANDSAT.name}_MTL.xml"), beside),
    "mtl json": ("L_MTL.json", of(LANDSAT, f"{LANDSAT.name}_MTL.json"), beside),
    "stac": ("item.json", local_item, item),
    "modis grid": in_hdf("tile", "StructMetadata.0"),
    "modis swath": in_hdf("swath", "StructMetadata.0"),
    "modis inventory": in_hdf("tile", "CoreMetadata.0"),
    "aster": in_hdf("aster", "productmetadata.0"),
    "sensor": (
        "s.toml",
        of(sensor.FOLDER, "landsat-8.toml"),
        lambda path: tilestream.explain(WARM, sensor=path, outputs="bt_tir1"),
    ),
    "coefficients": (
        "c.toml",
        lambda: of(ROOT, "tilestream/kernels/coefficients/split_window.toml")().split("\n\n")[0],
        lambda path: tilestream.explain(
            WARM, outputs="lst", settings=SPLIT_WINDOW | {"split_window_coefficients": str(path)}
        ),
    ),
    "legend": (
        "l.csv",
        lambda: "Legend\ncode;class\n10;crops\n50;Urban\n210;9\n",
        lambda path: read_legend(str(path)),
    ),
    "stations": (
        "s.csv",
        lambda: "Title\ndate;id;lon;lat;temp\n13/06/2020;a;14,1;50;21\n13/06/2020;b;14;50,2;NA\n",
        lambda p: read_stations(
            "air_temperature", File.at(p), {}, "K", (180, 340), date(2020, 6, 13)
        ),
    ),
    "control points": (
        "p.csv",
        lambda: (
            "id,col,row,x,y,z\na,1,1,400015,5599985,\nb,8,1,400225,5599985,9\nc,1,8,400015,5599775,\n"
        ),
        lambda path: (
            read_control_points(File.at(path))
            and tilestream.explain(SCENE, outputs="ndvi", settings={"control_points": path})
        ),
    ),
    "emissivities": (
        "e.csv",
        of(ROOT, "tilestream/kernels/landcover/caselles-2012.csv"),
        lambda path: read_emissivities(str(path)),
    ),
    "geojson": (
        "z.json",
        lambda: json.dumps({"type": "FeatureCollection", "features": FEATURES}),
        lambda path: (
            band := read_polygons(File.at(path), None).on(
                Grid("EPSG:32633", (3e3, 0, 3e5, 0, -3e3, 57e5), (60, 60))
            )
        ).values(band.grid.window),
    ),
}


def fuzz(name, seconds, folder):
    (file, seed, read), outcomes = TARGETS[name], Counter()
    deadline, path = time.monotonic() + seconds, folder / file
    while time.monotonic() < deadline:
        text = seed() if random.random() < 0.2 else mutated(seed())
        path.write_bytes(text.encode())
        start = time.thread_time()
        try:
            read(path)
            outcome = "read"
        except tilestream.InputError:
            outcome = "refused"
        except Exception:
            outcome = f"FAILED: {''.join(traceback.format_exc().splitlines(True)[-4:])}"
        outcome = "FAILED: slow" if time.thread_time() - start > SLOW else outcome
        if outcome not in outcomes and outcome.startswith("FAILED"):
            print(f"{name}: {outcome}{text[:600]!r}\n", flush=True)
        outcomes[outcome] += 1
        if len(accepted) == 12:
            named = {f"e{n}": text for n, text in enumerate(accepted)}
            try:
                tilestream.compute(SCENE, recipe="indices", expressions=named)
                outcomes["compiled and run"] += len(accepted)
            except tilestream.InputError as error:
                if "exceed the bounds" not in str(error):  # as in mean(1e30 * nir)
                    raise
                outcomes["in a batch too large to total"] += len(accepted)
            accepted.clear()
    print(name, {key.partition(":")[0]: count for key, count in outcomes.items()}, flush=True)
    return not any(key.startswith("FAILED") for key in outcomes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=list(TARGETS))
    parser.add_argument("--seconds", type=float, default=60, help="for each")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    random.seed(given.seed)
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", tilestream.TilestreamWarning)
    with tempfile.TemporaryDirectory() as folder:
        sound = [
            fuzz(name, given.seconds, Path(tempfile.mkdtemp(dir=folder))) for name in given.targets
        ]
    raise SystemExit(not all(sound))


if __name__ == "__main__":
    main()
