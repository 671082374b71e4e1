"""Overpass keys. The pairs of Landsat ids are `id` and `landsat:scene_id` of the USGS's items."""

from contextlib import ExitStack

import pytest
import xarray as xr

import tilestream
from tests.io.readers.granules import sen3
from tests.scenes import VAPOUR, landsat, store
from tilestream.io.readers.bands import roles
from tilestream.io.readers.open_scene import open_scene
from tilestream.model.overpass import overpass_from_id

LANDSAT = "LC08_L2SP_047027_20201204_20210313_02_T1"
SLSTR = "S3A_SL_1_RBT____20170313T110343_20170313T110643_20170314T172757_0179_015_208_2520_LN2_O"
SPELLINGS = {
    "landsat-8/047/2020-12-04": [
        LANDSAT,
        f"{LANDSAT}_SR",
        f"clip_{LANDSAT.lower()}_st_b10",
        "LC08_L2SP_047027_20201204_02_T1",
        "LO08_L1TP_047028_20201204_20201217_01_RT",
        "LC08_047026_20201204",
        "LC080470272020120402T1-SC20210313120000",
        "LC80470272020339LGN00",
        "LC80470282020339",
    ],
    "landsat-9/010/2022-01-29": ["LC09_L2SP_010065_20220129_02_T1", "LC90100652022029LGN00"],
    "landsat-7/021/2010-01-09": [
        "LE07_L2SP_021030_20100109_02_T1",
        "LE70210302010009EDC00",
        "L71021030_03020100109",
    ],
    "landsat-5/010/1986-04-24": [
        "LT05_L2SP_010067_19860424_02_T2",
        "LT50100671986114XXX02",
        "L5010067_06719860424",
    ],
    "landsat-5/049/1987-08-02": ["LM50490251987214PAC00"],
    "landsat-8/047/2020-12-31": ["LC80470272020366LGN00"],
    "sentinel-2a/20230815T095031": [
        "S2A_MSIL2A_20230815T095031_N0509_R079_T33TWM_20230815T155057.SAFE",
        "S2A_MSIL1C_20230815T095031_N0510_R079_T33TWN_20241021T010101",
        "S2A_MSIL2A_20230815T095031_R079_T33TWM_20230815T155057",
    ],
    "sentinel-3a/015/208": [
        f"{SLSTR}_NT_002.SEN3",
        f"subset_0_of_{SLSTR}_NT_002",
        "S3A_SL_2_LST_20170313T110643_20170313T110943_0179_015_208_2700",
    ],
    "envisat/06146": [
        "ATS_TOA_1PNPDK20030504_111259_000000572016_00080_06146_0157.N1",
        "ATS_TOA_1CNPDK20030504_111259_000000572016_00080_06146_0157",
    ],
}


@pytest.mark.parametrize("key", SPELLINGS)
def test_every_spelling_of_a_pass_gives_its_key(key):
    assert {name: overpass_from_id(name) for name in SPELLINGS[key]} == dict.fromkeys(
        SPELLINGS[key], key
    )


@pytest.mark.parametrize(
    "name",
    [
        "",
        "scene",
        "LC08_CU_003008_20201204_20210504_02",
        "LC08_L2SP_047027",
        "LC08_L2SP_047027_20201304_02_T1",
        "LC80470272021366LGN00",
        "LC80470272020000LGN00",
        "LC80470270001000LGN00",
        f"{LANDSAT}_minus_LC80470272020323LGN00",
        "S2A_33TWM_20230815_0_L2A",
        "S2A_T33TWM_20230815T095810_L2A",
        "HLS.L30.T19LDD.2022165T144027.v2.0",
        "MOD11A1.A2020153.h17v04",
    ],
)
def test_an_id_that_does_not_tell_the_pass_gives_no_key(name):
    assert overpass_from_id(name) is None


def overpass(source):
    with ExitStack() as stack:
        return open_scene(source, stack).overpass


def test_readers_take_the_key_from_the_id(flathead, tmp_path):
    assert overpass(flathead).startswith("landsat-8/041/2015-")
    assert overpass(sen3(tmp_path)) == "sentinel-3a/056/350"


@pytest.mark.parametrize(
    ("attrs", "key"),
    [
        ({"id": LANDSAT}, "landsat-8/047/2020-12-04"),
        ({"id": LANDSAT, "overpass": ""}, "landsat-8/047/2020-12-04"),
        ({"id": LANDSAT, "overpass": "flight-3"}, "flight-3"),
        ({"id": "mine", "overpass": 0}, "0"),
        ({"id": "mine"}, None),
    ],
)
def test_products_and_scene_stores_record_the_key(tmp_path, attrs, key):
    scene = landsat().assign_attrs(attrs)
    assert tilestream.compute(scene, settings=VAPOUR).attrs.get("overpass") == key
    tilestream.ingest(scene, tmp_path / "scene.zarr")
    tilestream.run(tmp_path / "scene.zarr", tmp_path / "product.zarr", settings=VAPOUR)
    for name in ("scene.zarr", "product.zarr"):
        assert xr.open_zarr(tmp_path / name).attrs.get("overpass") == key
        assert overpass(tmp_path / name) == key


def test_a_product_without_the_attribute_is_up_to_date_and_has_a_key(tmp_path, monkeypatch):
    scene = store(landsat().assign_attrs(id=LANDSAT), tmp_path / "scene.zarr")
    product = tmp_path / "product.zarr"
    with monkeypatch.context() as patch:
        patch.setattr(roles, "overpass_from_id", lambda name: None)
        tilestream.run(scene, product, settings=VAPOUR)
    assert "overpass" not in xr.open_zarr(product).attrs
    assert tilestream.run(scene, product, settings=VAPOUR).up_to_date
    assert overpass(product) == "landsat-8/047/2020-12-04"
