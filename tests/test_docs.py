"""The manual's examples, taken from its pages and run on tiny made-up files.

Each program takes seconds to compile. So `plan` stands in for `run` wherever another test runs the
program already, or the example shows only wiring. Examples that are tested elsewhere:

- python.md, and the first of kernels.md and of recipes.md: test_project.py
- the stack kernels of kernels.md: mosaics/test_reducers.py
- the configuration of daily.md: recipes/test_daily_chain.py
- readers.md: io/readers/test_plugins.py

Those of `demo`, `bench` and `pip` are not run here; the first two are parsed.
"""

import json
import re
import shlex
import subprocess
import sys
import tarfile
import zipfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from pyproj import Transformer
from rasterio.transform import Affine

from tests.scenes import geotiff, image, kelvin, landsat, scene, store
from tests.server.daemons import Daemon
from tests.test_project import ROOT, blocks
from tilestream.cli import main
from tilestream.cli.arguments import join_negative_values, parser
from tilestream.kernels.coefficient_sets import read_sets
from tilestream.server.config import read_config

README = "../README.md"
DOWNLOAD = "LC09_L1TP_112081_20220209_20220209_02_T1"
SHAPE = (12, 15)
WARM = np.full(SHAPE, 300.0)
NOT_OF_PLAN = {"-o", "--crs", "--resolution", "--period", "--reduce"}


def commands(page):
    """The arguments of each `tilestream` command in the page's shell blocks."""
    lines = re.split(r"\n|&&", "".join(blocks(page, "sh")).replace("\\\n", " "))
    split = (shlex.split(line, comments=True) for line in lines)
    return [words[1:] for words in split if words[:1] == ["tilestream"]]


def expanded(words):
    found = (
        sorted(map(str, Path().glob(word))) if word.endswith(("/*", "*.tif")) else [word]
        for word in words
    )
    return [word for each in found for word in each]


def run(*lines):
    for words in lines:
        assert main(expanded(words)) == 0, words


@pytest.fixture
def plan(capsys):
    """Plans a `run`, or the first scene of a `mosaic`, and returns what is printed."""

    def planned(words):
        kept = [word for before, word in pairwise(words[1:]) if not {before, word} & NOT_OF_PLAN]
        capsys.readouterr()
        run(["plan", expanded(words[1:2])[0], *kept])
        return capsys.readouterr().out

    return planned


def landsat_store(path, day="2020-06-01", shape=SHAPE, **place):
    """With every role, and with water vapour, whose estimate is slow to compile."""
    made = landsat(shape, **place)
    made = made.assign(blue=made.red, green=made.red, swir1=made.nir, swir2=made.red)
    made["water_vapour"] = image(np.full(shape, 2, "f4"), **place)
    about = {"id": day, "datetime": f"{day}T10:00:00Z", "sun_elevation": 55, "sun_azimuth": 150}
    store(made.assign_attrs(about), path)


def download(folder, name=DOWNLOAD, **place):
    made = landsat(SHAPE)
    bands = {"red": "B4", "nir": "B5", "tir1": "B10", "tir2": "B11", "qa": "QA_PIXEL"}
    Path(folder).mkdir(exist_ok=True)
    with tarfile.open(f"{folder}/{name}.tar", "w") as archive:
        for role, band in bands.items():
            archive.add(geotiff(f"{name}_{band}.TIF", made[role].values, **place))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_command_parses():
    for page in (README, *(path.name for path in ROOT.glob("docs/*.md"))):
        for words in commands(page):
            parser().parse_args(join_negative_values(words))


def test_the_readme_and_the_exports_page(plan):
    download(".")
    landsat_store("scenes/june.zarr")
    landsat_store("SCENE")
    _demo, temperature, picture, mosaic = commands(README)
    run(temperature, picture, *commands("exports.md"))
    names = {}
    exec(blocks(README, "python")[0], names)
    assert 290 < names["lst"].mean() < 330
    assert all(Path(name).stat().st_size for name in ("lst.png", "lst.tif", "colour.tif"))
    assert list(Path("handover").glob("*_lst_*.tif"))
    assert "split_window" in plan(mosaic)


@pytest.mark.slow
def test_the_mosaics_page():
    for path, day in (
        ("scenes/a", "2018-03-20"),
        ("scenes/b", "2018-04-05"),
        ("new/c", "2018-04-21"),
    ):
        landsat_store(path, day, crs="EPSG:32618", pixel=(500, -500))
    making, adding, exporting, undated, *changing = commands("mosaics.md")
    for tile, west in (("0", 499980), ("8", 500220)):
        bands = np.full((2, 8, 8), [[[0.1]], [[0.3]]], "f4")
        place = {"crs": "EPSG:32618", "transform": Affine(30, 0, west, 0, -30, 4500000)}
        with rasterio.open(
            f"export-{tile}.tif", "w", "GTiff", 8, 8, 2, dtype="float32", **place
        ) as file:
            file.write(bands)
            file.descriptions = "red", "nir"
    run(undated)
    assert int(xr.open_zarr("ndvi.zarr")["ndvi_mean"].count()) == 128
    run(making, adding, exporting)
    assert xr.open_zarr("city.zarr")["count"].max(["y", "x"]).values.tolist() == [1, 2]
    assert Path("april.png").exists()
    run(*changing)
    assert xr.open_zarr("city.zarr")["count"].max(["y", "x"]).values.tolist() == [3]


def test_the_indices_and_zones_pages(plan, capsys):
    landsat_store("scene.zarr")
    for name, sensor, day, pixel in (
        ("landsat-1", "landsat-7", "01", 30),
        ("modis-1", "terra-modis", "01", 480),
        ("modis-day", "terra-modis", "09", 480),
        ("landsat-2", "landsat-7", "17", 30),
        ("modis-2", "terra-modis", "17", 480),
    ):
        red = image(np.full(SHAPE, 0.1, "f4"), pixel=(pixel, -pixel))
        store(scene(sensor, red=red).assign_attrs(datetime=f"2002-04-{day}"), f"{name}.zarr")
    indices, expression, fusion, coarse = commands("indices.md")
    run(indices)
    assert "warning" not in capsys.readouterr().err
    assert "green_index" in plan(expression)
    assert "reflectance_red" in plan(fusion)
    assert "ndvi_entropy" in plan(coarse)

    Path("indices.zarr").rename("product.zarr")
    ring = [[13, 50], [14, 50], [14, 51], [13, 51], [13, 50]]
    town = {"type": "Feature", "id": "all", "geometry": {"type": "Polygon", "coordinates": [ring]}}
    Path("municipalities.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": [town]})
    )
    geotiff("map.tif", np.array([[0, 1, 2, 2]], "u1"))
    geotiff("reference.tif", np.array([[1, 1, 2, 1]], "u1"))
    run(*commands("zones.md"))
    mean = float(xr.open_zarr("product.zarr")["ndvi"].mean())
    assert pd.read_csv("table.csv")["mean"].tolist() == pytest.approx([mean], abs=1e-4)


@pytest.mark.slow
def test_the_landsat_page(plan):
    landsat_store("dates/lc8")
    store(scene("noaa-14", tir1=kelvin(WARM), tir2=kelvin(WARM - 2)), "avhrr.zarr")
    # In place of what the planned commands would make.
    store(scene(water_vapour=WARM / 200), "vapour.zarr")
    store(scene(blue=WARM / 3000), "clear.zarr")
    geotiff("dem.tif", WARM)
    for name in ("clouds.tif", "water.tif"):
        geotiff(name, np.zeros(SHAPE, "u1"))
    clear, standard, vapour, warm, placed = commands("landsat.md")
    assert "blue" in plan(clear)
    assert "log_covariance" in plan(vapour)
    assert all("reflectance_blue" in plan(words) for words in (standard, warm))

    Path("points.csv").write_text(blocks("landsat.md", "csv")[0])
    landsat_store("dates/lc8", shape=(540, 520), west=717200, north=5297900)
    geotiff("dem.tif", np.full((30, 30), 900, "i2"), transform=(1000, 0, 710000, 0, -1000, 5305000))
    assert "reflectance_blue" in plan(placed)


def test_the_methods_and_daily_pages(plan):
    landsat_store("scene.zarr")
    Path("stations.csv").write_text("lon,lat,air_temperature,rain\n13.6,50.5,21,0\n")
    (method,), (stations, dry) = commands("methods.md"), commands("daily.md")
    assert "cristobal" in plan(method) and "cristobal" in plan(stations)
    assert "rain" in plan(dry)


def test_the_emissivity_page(plan):
    landsat_store("SCENE")
    geotiff("map.tif", np.full(SHAPE, 10, "u1"))
    Path("legend.csv").write_text(blocks("emissivity.md", "csv")[0])
    (words,) = commands("emissivity.md")
    assert "landcover" in plan(words)
    assert "landcover" in plan([*words[:-1], "legend=legend.csv"])


def test_the_tes_page(plan):
    store(scene("aster", **{f"tir{n}": kelvin(WARM) for n in range(1, 6)}), "scene.zarr")
    geotiff("sky1.tif", WARM / 100)
    assert "mmd" in plan(*commands("tes.md"))


def test_the_scenes_page(plan, capsys):
    layout, sensor = blocks("scenes.md", "toml")
    Path("strict.toml").write_text(layout)
    Path("my-camera.toml").write_text(sensor)
    geotiff("stack.tif", np.full((7, *SHAPE), 3000, "u2"))
    geotiff("thermal.tif", np.full(SHAPE, 30000, "u2"))
    stack, camera = commands("scenes.md")
    assert "single_channel" in plan(stack)
    at = camera.index("method=generalised_single_channel")
    assert main(camera[: at - 1] + camera[at + 1 :]) == 2
    assert "or give method=generalised_single_channel, or give lst" in capsys.readouterr().err
    run(camera)
    assert 300 < xr.open_zarr("camera.zarr")["lst"].mean() < 310
    landsat_store("scene.zarr")
    assert "qa_high_cirrus" in plan(
        ["run", "scene.zarr", "--set", "flag_scheme=strict.toml", "--outputs", "qa_high_cirrus"]
    )


def test_the_expressions_of_the_recipes_page(plan):
    landsat_store("scene.zarr")
    Path("mine.toml").write_text(blocks("recipes.md", "toml")[1])
    assert "nirv" in plan(["run", "scene.zarr", "--recipe", "mine.toml"])


def wheel(project, folder):
    line = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(line, cwd=project, check=True, capture_output=True)
    return zipfile.ZipFile(next(folder.glob("*.whl")))


def test_the_kernel_pages_plugin_installs(tmp_path, monkeypatch, capsys):
    Path("mine").mkdir()
    for name, language in (("savi.cl", "c"), ("savi.py", "python"), ("pyproject.toml", "toml")):
        Path("mine", name).write_text(blocks("kernels.md", language)[0])
    assert sum(len(path.read_text().splitlines()) for path in Path("mine").iterdir()) < 30
    with wheel("mine", tmp_path / "dist") as built:
        built.extractall("site")
    monkeypatch.syspath_prepend(tmp_path / "site")
    try:
        run(commands("kernels.md")[-1])
    finally:
        sys.modules.pop("savi", None)
    assert "soil" in capsys.readouterr().out


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    found = (path for path in (ROOT / "tilestream").rglob("*") if path.is_file())
    wanted = {str(path.relative_to(ROOT)) for path in found if "__pycache__" not in path.parts}
    assert {".cl", ".toml", ".csv", ".html", ".js"} <= {Path(name).suffix for name in wanted}
    with wheel(ROOT, tmp_path) as built:
        assert wanted - set(built.namelist()) == set()


def test_the_coefficients_of_the_kernel_page():
    """The set is only a sketch, so it is read and not used."""
    Path("fit.toml").write_text(blocks("kernels.md", "toml")[1])
    assert read_sets(Path("fit.toml").absolute())["my-fit"].for_band("tir1")["soil"] == 0.971
    names = {"np": np}
    exec(blocks("kernels.md", "python")[-1], names)
    prepared = names["at_wavelength"]({"psi1": np.eye(4).ravel(), "wavelength": 10})
    assert prepared["psi1"].tolist() == [1000, 100, 10, 1]


def test_the_configurations_of_the_sources_page_are_read():
    """They name places on the network, so no daemon is started."""
    for text in blocks("sources.md", "toml"):
        Path("daemon.toml").write_text(text)
        assert read_config(Path("daemon.toml")).pipeline


@pytest.mark.slow
def test_the_daemon_and_maps_pages(tmp_path, monkeypatch, capsys):
    """The maps page asks the demo's daemon; here it asks that of the daemon page."""
    config = tmp_path / "daemon.toml"
    config.write_text(blocks("daemon.md", "toml")[0].replace(":8750", ":0"))
    x, y = Transformer.from_crs(4326, 32630, always_xy=True).transform(-0.9, 42.6)
    place = {"crs": "EPSG:32630", "transform": (1000, 0, x - 9500, 0, -1000, y + 7500)}
    june = DOWNLOAD.replace("20220209", "20200601")
    download("incoming", june, **place)
    download("incoming", **place)
    submit, failed, retry = commands("daemon.md")
    with Daemon(config) as daemon:
        monkeypatch.setenv("TILESTREAM_SERVER", daemon.url)
        run(["submit", f"incoming/{june}.tar"], submit, failed)
        assert main(retry) == 2 and "12" in capsys.readouterr().err  # there are only two jobs
        daemon.reach(done=2)

        def ours(language):
            text = "".join(blocks("maps.md", language)).replace("/demo/", "/europe/")
            return text.replace("http://127.0.0.1:8750", daemon.url)

        tile = ours("text").strip().format(z=0, x=0, y=0).removeprefix(daemon.url)
        assert daemon.request("GET", tile).body.startswith(b"\x89PNG")
        assert "2020-06" in json.dumps(daemon.get(re.search(r"(/v1/.*)'", ours("sh"))[1]))
        names = {}
        exec(ours("python"), names)
        assert names["june"].shape == (1, 4100, 4900) and "lst_mean" in names["overview"]
