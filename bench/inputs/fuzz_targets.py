"""What the fuzzer mutates: a sound text of each kind that users write, and the way it is read."""

import json
import random
import re
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from datetime import date
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from harness import CLONE
from pyhdf.SD import SD, SDC

import tilestream
from inputs.samples import DATA
from tests.io.readers import granules, modis_files
from tilestream.io.formats.geojson import read_polygons
from tilestream.io.formats.point_tables import read_control_points, read_stations
from tilestream.io.readers.rasters.open_raster import open_raster
from tilestream.io.storage.allowed_roots import confined
from tilestream.io.storage.files import File
from tilestream.kernels.surface.legends import read_emissivities, read_legend
from tilestream.model import expression, quality, recipe, sensor
from tilestream.model.grid import Grid
from tilestream.server.config import read_config

_COORDINATES = {
    "y": 5600000 - 30.0 * np.arange(9),
    "x": 400000 + 30.0 * np.arange(9),
    "spatial_ref": ((), 0, {"crs_wkt": "EPSG:32633"}),
}
_BAND = ("y", "x"), np.random.default_rng(0).random((9, 9), "f4")
SCENE = xr.Dataset(
    dict.fromkeys(("red", "nir", "green", "swir1"), _BAND), _COORDINATES, {"sensor": "landsat-8"}
)
THERMAL_SCENE = SCENE.assign(tir1=SCENE.red + 9, tir2=SCENE.nir + 8)

# Within the sample data.
PARA = "landsat5-para-dem/LT52240631988227CUB02"
LEVEL_1_ID = "LC08_L1GT_089074_20220506_20220512_02_T2"
LEVEL_1 = f"landsat-c2-l1/{LEVEL_1_ID}"

OPERANDS = ["red", "nir", "cloud", "pi", "nan", "0", "2", "0.5", "1e30", "grid_row"]
OPERATORS = [*expression.COMPARISONS, *"+-*/%^&|", " and ", "**"]
LEGEND = "Legend\ncode;class\n10;crops\n50;Urban\n210;9\n"
STATIONS = "Title\ndate;id;lon;lat;temp\n13/06/2020;a;14,1;50;21\n13/06/2020;b;14;50,2;NA\n"
CONTROL_POINTS = (
    "id,col,row,x,y,z\na,1,1,400015,5599985,\nb,8,1,400225,5599985,9\nc,1,8,400015,5599775,\n"
)
VRT = """<VRTDataset rasterXSize="300" rasterYSize="310"><SRS>EPSG:32622</SRS>
<GeoTransform>619395, 30, 0, -410205, 0, -30</GeoTransform>
<VRTRasterBand dataType="Float32" band="1"><NoDataValue>-9999</NoDataValue><Scale>1</Scale>
<ComplexSource><SourceFilename relativeToVRT="1">srtm_lsat.tif</SourceFilename>
<SourceBand>1</SourceBand><SrcRect xOff="0" yOff="0" xSize="287" ySize="310"/>
<DstRect xOff="5" yOff="0" xSize="287" ySize="310"/><NODATA>0</NODATA></ComplexSource>
</VRTRasterBand></VRTDataset>"""

# The expressions that have been planned, and that the fuzzer has yet to compile and run.
planned_expressions = []


class Target(NamedTuple):
    """A kind of input."""

    file_name: str
    sound_text: Callable[[], str]
    read: Callable[[Path], object]


def text_of(path):
    return path.read_text().strip("\0")


def sample_text(name):
    return text_of(DATA / name)


def random_expression(depth=4):
    """Return an expression whose syntax is right, nested to at most `depth`."""
    if not depth or random.random() < 0.2:
        return random.choice(OPERANDS)
    function, argument_counts = random.choice(list(expression.FUNCTIONS.items()))
    arguments = ", ".join("{}" for _ in range(random.choice(argument_counts[:3])))
    weights = {
        "({}" + random.choice(OPERATORS) + "{})": 4,
        f"{function}({arguments})": 3,
        "-{}": 1,
        "(not {})": 1,
        "({} if {} else {})": 1,
    }
    (form,) = random.choices(list(weights), list(weights.values()))
    return form.format(*(random_expression(depth - 1) for _ in range(form.count("{}"))))


def read_expression(path):
    """Parse an expression, and plan one in ten, since that takes a thousand times as long."""
    text = path.read_text()
    expression.parse(text)
    if random.random() < 0.1:
        tilestream.explain(SCENE, recipe="indices", expressions={"x": text})
        planned_expressions.append(text)


def random_recipe():
    return text_of(recipe.FOLDER / random.choice(["masks.toml", "indices.toml", "blocks.toml"]))


def daily_configuration():
    """Return the daemon's configuration that docs/daily.md shows."""
    return text_of(CLONE / "docs/daily.md").partition("```toml")[2].partition("```")[0]


def link_beside(path, files):
    for file in files:
        if not path.with_name(file.name).exists():
            path.with_name(file.name).symlink_to(file)


def read_old_mtl(path):
    link_beside(path, [DATA / f"{PARA}_B4.TIF"])
    tilestream.info(path)


def read_among_bands(path):
    """Read metadata of the Level-1 scene, with the scene's files beside it."""
    link_beside(path, (DATA / LEVEL_1).glob("*.TIF" if "MTL" in path.name else "*"))
    tilestream.info(path)


def local_item():
    """Return the Level-1 scene's STAC item, with each of its URLs cut down to the file's name."""
    text = sample_text(f"{LEVEL_1}/{LEVEL_1_ID}_stac.json")
    return re.sub(r'\w+://[^"]*?([^"/]*")', r"\1", text)


def read_item(path):
    if not re.search(r":[:/\\]", path.read_text()):  # nothing that could be a URL is followed
        read_among_bands(path)


@cache
def granule(kind):
    """Return the bytes of a small HDF file, and its texts of metadata by name."""
    with tempfile.TemporaryDirectory() as folder:
        if kind == "swath":
            path = next(DATA.glob("modis/MOD11_L2*.hdf"))
        elif kind == "aster":
            path = granules.aster(Path(folder, "a.hdf"))
        else:
            path = modis_files.daily(Path(folder))[0]
        file = SD(str(path))
        texts = file.attributes()
        file.end()
        return path.read_bytes(), texts


def hdf_target(kind, attribute):
    """Return the target of one text of metadata, which is put back into its granule to be read."""

    def sound_text():
        _, texts = granule(kind)
        return texts[attribute].strip("\0")

    def read(path):
        content, _ = granule(kind)
        path.with_suffix(".hdf").write_bytes(content)
        file = SD(str(path.with_suffix(".hdf")), SDC.WRITE)
        file.attr(attribute).set(SDC.CHAR8, path.read_bytes().decode("latin-1") or " ")
        file.end()
        tilestream.info(path.with_suffix(".hdf"))

    return Target("granule", sound_text, read)


def first_coefficients():
    return text_of(CLONE / "tilestream/kernels/coefficients/split_window.toml").split("\n\n")[0]


def read_coefficients(path):
    settings = {"method": "split_window", "water_vapour": 2, "split_window_coefficients": str(path)}
    tilestream.explain(THERMAL_SCENE, outputs="lst", settings=settings)


def read_temperatures(path):
    read_stations("air_temperature", File.at(path), {}, "K", (180, 340), date(2020, 6, 13))


def read_points(path):
    if read_control_points(File.at(path)):
        tilestream.explain(SCENE, outputs="ndvi", settings={"control_points": path})


def two_squares():
    """Return a GeoJSON text of two zones."""
    corners = [[13, 50], [14, 50], [14, 51], [13, 51], [13, 50]]
    square = {"type": "Polygon", "coordinates": [corners]}
    features = [{"type": "Feature", "properties": {"name": n}, "geometry": square} for n in "ab"]
    return json.dumps({"type": "FeatureCollection", "features": features})


def read_zones(path):
    grid = Grid("EPSG:32633", (3e3, 0, 3e5, 0, -3e3, 57e5), (60, 60))
    band = read_polygons(File.at(path), None).on(grid)
    band.values(band.grid.window)


def read_vrt(path):
    source = DATA / "landsat5-para-dem/srtm_lsat.tif"
    link_beside(path, [source])
    roots = [path.parent, source]
    with confined(roots), ExitStack() as stack:  # so that no URL is followed
        open_raster("dem", path, stack).sample()


TARGETS = {
    "vrt": Target("dem.vrt", lambda: VRT, read_vrt),
    "expression": Target("x", random_expression, read_expression),
    "recipe": Target("r.toml", random_recipe, lambda path: tilestream.explain(SCENE, recipe=path)),
    "layout": Target(
        "l.toml",
        partial(text_of, quality.FOLDER / "mod09-state.toml"),
        lambda path: quality.load_layout(str(path)).rules,
    ),
    "configuration": Target("d.toml", daily_configuration, read_config),
    "mtl": Target("LT5_MTL.txt", partial(sample_text, f"{PARA}_MTL.txt"), read_old_mtl),
    "mtl xml": Target(
        "L_MTL.xml", partial(sample_text, f"{LEVEL_1}/{LEVEL_1_ID}_MTL.xml"), read_among_bands
    ),
    "mtl json": Target(
        "L_MTL.json", partial(sample_text, f"{LEVEL_1}/{LEVEL_1_ID}_MTL.json"), read_among_bands
    ),
    "stac": Target("item.json", local_item, read_item),
    "modis grid": hdf_target("tile", "StructMetadata.0"),
    "modis swath": hdf_target("swath", "StructMetadata.0"),
    "modis inventory": hdf_target("tile", "CoreMetadata.0"),
    "aster": hdf_target("aster", "productmetadata.0"),
    "sensor": Target(
        "s.toml",
        partial(text_of, sensor.FOLDER / "landsat-8.toml"),
        lambda path: tilestream.explain(THERMAL_SCENE, sensor=path, outputs="bt_tir1"),
    ),
    "coefficients": Target("c.toml", first_coefficients, read_coefficients),
    "legend": Target("l.csv", lambda: LEGEND, lambda path: read_legend(str(path))),
    "stations": Target("s.csv", lambda: STATIONS, read_temperatures),
    "control points": Target("p.csv", lambda: CONTROL_POINTS, read_points),
    "emissivities": Target(
        "e.csv",
        partial(text_of, CLONE / "tilestream/kernels/landcover/caselles-2012.csv"),
        lambda path: read_emissivities(str(path)),
    ),
    "geojson": Target("z.json", two_squares, read_zones),
}
