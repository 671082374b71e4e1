import sys

import numpy as np
import pytest
from pyproj import CRS, Transformer

import tilestream
from tests.io.readers.granules import assert_ingest_changes_nothing, aster, values
from tests.scenes import recipe
from tilestream import InputError

LEVELS = ["AST_L1T", "ASTL1B"]


def run(source):
    steps = recipe(
        source.parent, ["ndvi", "radiance_tir4", "quality"], '[[steps]]\nkernel = "ndvi"'
    )
    return tilestream.compute(source, recipe=steps)


@pytest.mark.parametrize("level", LEVELS)
def test_counts_become_radiance_and_reflectance(tmp_path, level):
    bands, scene = values(aster(tmp_path / "a.hdf", level))
    assert (scene.sensor, scene.datetime) == ("aster", "2003-04-04T10:55:12Z")
    assert bands["tir1"][5, 5] == pytest.approx(1700 * 0.006822)  # the scene's own gain
    assert bands["tir5"][5, 5] == pytest.approx(1700 * 0.005225)
    assert bands["red"][5, 5] == pytest.approx(np.pi * 40 * 0.708 / 1549 / 0.5, rel=1e-3)
    assert np.isnan(bands["tir1"][0, 0]) and scene.bands["tir1"].saturation == 4095


@pytest.mark.parametrize(("top", "code", "north"), [(4400010, 32630, 4400010), (-9e5, 32730, 91e5)])
def test_l1t_bands_share_the_centre_of_their_first_pixel(tmp_path, top, code, north):
    corners = {"UPPERLEFTM": (top, 500040), "LOWERRIGHTM": (top - 810, 501750)}
    _, scene = values(aster(tmp_path / "a.hdf", **corners))
    for role, side in (("tir1", 90), ("swir1", 30), ("red", 15)):
        grid = scene.bands[role].grid
        assert grid.transform == (side, 0, 500040 - side / 2, 0, -side, north + side / 2)
        assert CRS(grid.crs).to_epsg() == code


def test_l1b_latitude_is_made_geodetic(tmp_path):
    _, scene = values(aster(tmp_path / "a.hdf", "ASTL1B"))
    for role, last in (("tir1", 19 / 20), ("red", 119 / 120)):
        lon, lat = scene.bands[role].grid.centres
        x, y, z = Transformer.from_crs(4979, 4978).transform(lat[0, 0], lon[0, 0], 0)
        assert np.degrees(np.arctan2(z, np.hypot(x, y))) == pytest.approx(45, abs=1e-7)
        assert lon[0, [0, -1]] == pytest.approx([10, 10 + 0.023 * last])


@pytest.mark.parametrize("level", LEVELS)
def test_ingest_then_run_equals_a_direct_run(tmp_path, level):
    assert_ingest_changes_nothing(aster(tmp_path / "a.hdf", level), tmp_path, run)


def test_swir_is_left_out_after_its_failure(tmp_path):
    bands, scene = values(aster(tmp_path / "a.hdf", CALENDARDATE='"20120101"'))
    assert "swir1" not in bands and "2008" in scene.warnings[0]


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"SOLARDIRECTION": (20, -40)}, "at night"),
        ({"INCL2": None}, "no valid INCL2"),
        ({"LOWERRIGHTM": (4300000, 501750)}, "do not fit"),
        ({"CALENDARDATE": None}, "CALENDARDATE"),
    ],
)
def test_what_cannot_be_calibrated_or_placed_is_refused(tmp_path, changes, why):
    with pytest.raises(InputError, match=why):
        run(aster(tmp_path / "a.hdf", **changes))


def test_damaged_and_foreign_files_are_named(tmp_path):
    (tmp_path / "cut.hdf").write_bytes(aster(tmp_path / "a.hdf").read_bytes()[:9000])
    with pytest.raises(InputError, match="cut.hdf is damaged or incomplete"):
        tilestream.info(tmp_path / "cut.hdf")
    with pytest.raises(InputError, match="is AST_08, not ASTER"):
        tilestream.info(aster(tmp_path / "b.hdf", "AST_08"))


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    path = aster(tmp_path / "a.hdf")
    monkeypatch.setitem(sys.modules, "pyhdf.SD", None)
    with pytest.raises(InputError, match=r"pip install 'tilestream\[hdf4\]'"):
        tilestream.info(path)
