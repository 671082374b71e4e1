import json
import shutil

import numpy as np
import pytest
from PIL import Image

from tests.mosaics.made import PLAIN, field, observations, read
from tilestream.cli import main


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    def call(line, status=0):
        assert main(line.split()) == status
        return "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    (tmp_path / "plain.toml").write_text(PLAIN.read_text())
    place = {"crs": 4326, "west": -10, "north": -5, "pixel": (0.1, -0.1)}
    for name, month in (("a", 3), ("b", 4), ("c", 5)):
        field(tmp_path / name, np.full((10, 10), month), f"2018-0{month}-15", **place)
    call(f"mosaic a b -o m.zarr {GRID} --recipe plain.toml --period month --stats s.json")
    return call


GRID = "--crs EPSG:4326 --resolution 0.1 --bounds -10,-6,-9,-5"


def test_a_mosaic_is_made_updated_listed_and_exported(cli, tmp_path, monkeypatch):
    assert json.loads((tmp_path / "s.json").read_text())["kernel_launches"] > 0
    assert "up to date" in cli("mosaic a -o m.zarr")
    monkeypatch.chdir(tmp_path / "a")
    assert "skipped" in cli("mosaic ../c ../gone -o ../m.zarr --skip-unreadable --tile 64")
    assert "wrote" in cli("mosaic -o ../m.zarr --remove b")
    monkeypatch.chdir(tmp_path)
    np.testing.assert_array_equal(read("m.zarr").field_mean[:, 0, 0], [3, np.nan, 5])
    listed = cli("info m.zarr")
    assert "3 by month" in listed and "2018-05-15" in listed and "2018-04-15" not in listed
    assert [s["id"] for s in json.loads(cli("info m.zarr --json"))["scenes"]] == ["a", "c"]
    cli("export m.zarr --period 2018-05 -o may.png")
    with Image.open("may.png") as picture:
        assert picture.format == "PNG"


def test_observations_are_listed_pruned_and_dropped(cli, tmp_path):
    assert "2 of 2 scenes" in cli("info m.zarr")
    assert "removed: 1" in cli("prune m.zarr --before 2018-04-20")
    assert "observations take" in cli("mosaic c -o m.zarr --observations drop")
    listed = cli("info m.zarr")
    assert "1 of 3 scenes" in listed and "new ones are dropped" in listed
    assert listed.count("not stored") == 2
    stored = json.loads(cli("info m.zarr --json"))["observations"]["bytes"]
    assert [file.stat().st_size for file in observations(tmp_path / "m.zarr")] == [stored]

    shutil.rmtree("b")
    assert "kept the observations of b" in cli("prune m.zarr --before 2019")
    assert "removed: 1" in cli("prune m.zarr --before 2019 --force")
    assert "--remove b" in cli("mosaic -o m.zarr --rebuild", status=2)


def test_a_mosaic_of_all_time_shows_the_span_of_its_scenes(cli):
    cli("mosaic c -o m.zarr --rebuild --period all")
    assert "1 by all, 2018-03-15 to 2018-05-15" in cli("info m.zarr")


def test_the_summary_names_drop_when_observations_far_outweigh_composites(cli, tmp_path):
    noise = np.random.default_rng(0).random((8, 200, 200))
    for day, values in enumerate(noise, 1):
        field(tmp_path / f"n{day}", values, f"2018-03-0{day}")
    line = "-o deep.zarr --recipe plain.toml --crs EPSG:32633 --resolution 30"
    assert "--observations drop" not in cli(f"mosaic n1 n2 {line}")
    assert "--observations drop" in cli(f"mosaic n3 n4 n5 n6 n7 n8 {line}")


def test_bad_input_gives_one_line_and_status_2(cli):
    for line, message in {
        "mosaic c -o m.zarr --period year": "was made with the period month",
        "mosaic c gone -o m.zarr": "gone does not exist",
        "mosaic c -o new.zarr": "needs --crs and --resolution",
        "mosaic -o new.zarr": "name its scenes",
        "prune m.zarr --before soon": "soon",
        "prune gone.zarr --before 2019": "there is no mosaic at",
        "prune a --before 2019": "there is no mosaic at",
        "prune plain.toml --before 2019": "there is no mosaic at",
        "export m.zarr -o a.tif": "choose one, as in --period 2018-03",
    }.items():
        (said,) = cli(line, status=2).splitlines()
        assert message in said
