import json
import os
from contextlib import ExitStack
from datetime import datetime

import numpy as np
import pystac
import pytest
import xarray as xr
from pystac.extensions.eo import Band as EoBand
from pystac.extensions.raster import RasterBand

import tilestream
from tests.scenes import VAPOUR, geotiff, landsat, store
from tests.servers import http, s3
from tilestream import InputError
from tilestream.io.readers.open_scene import open_scene

WHEN = "2021-07-01T09:30:00Z"


def item(path, assets, **properties):
    assets = {key: {"href": a} if isinstance(a, str) else a for key, a in assets.items()}
    content = {"type": "Feature", "stac_version": "1.1.0", "id": "mine", "assets": assets}
    path.write_text(json.dumps(content | {"properties": {"datetime": WHEN, **properties}}))
    return path


def relinked(source, path, href, without=()):
    content = json.loads(source.read_text())
    content["assets"] = {k: a for k, a in content["assets"].items() if not k.startswith(without)}
    for asset in content["assets"].values():
        asset["href"] = href(asset["href"].rpartition("/")[2])
    path.write_text(json.dumps(content))
    return path


def first_values(source, **options):
    bands = open_scene(source, ExitStack(), **options).bands
    return {role: band.values(band.grid.window)[0, 0] for role, band in bands.items()}


def counts(path, *values):
    return geotiff(path, np.array(values, "u2")[:, None, None] * np.ones((2, 2), "u2")).name


@pytest.fixture
def level_1(data):
    return data.scene("landsat-c2-l1/*/*_stac.json")


def test_an_earth_search_item_tells_its_overpass_by_esas_name_for_it(data, tmp_path):
    source = next(data.scene("sentinel2-l2a/S2A_33TWM_*").glob("S2A_33TWM_*_L2A.json"))
    path = relinked(source, tmp_path / "item.json", lambda name: str(source.parent / name))
    assert open_scene(path, ExitStack()).overpass == "sentinel-2a/20230815T095031"


def test_a_usgs_item_is_its_download(level_1, tmp_path):
    folder = os.path.relpath(level_1.parent, tmp_path)
    path = relinked(level_1, tmp_path / "item.json", lambda name: f"{folder}/{name}")
    got, expected = tilestream.info(path), tilestream.info(level_1.parent)
    for band in (*got["bands"].values(), *expected["bands"].values()):
        band["source"] = band["source"].rpartition("/")[2]
    assert got == expected and got["datetime"] == "2022-05-06T23:39:59Z"


def test_without_the_mtl_the_item_gives_the_sun_and_only_bands_are_fetched(level_1, tmp_path):
    with http(level_1.parent) as web:
        path = relinked(level_1, tmp_path / "a.json", lambda n: f"{web.url}/{n}?sig=1", "MTL")
        about = tilestream.info(path)
    assert about["bands"]["red"]["scale"] == pytest.approx(2e-5 / np.sin(np.radians(43.24426868)))
    fetched = {request.path.split("_T2_")[1].partition(".")[0] for request in web.requests}
    assert fetched == {"B2", "B3", "B4", "B5", "B6", "B7", "B10", "B11", "QA_PIXEL", "QA_RADSAT"}
    assert "sig=" not in str(about)


def test_an_early_level_2_item_has_its_own_half_of_the_scene(data, tmp_path):
    source = data.scene("landsat-c2-l2/LC08*001062*/*ST_stac.json")
    about = tilestream.info(relinked(source, tmp_path / "a.json", lambda n: f"{source.parent}/{n}"))
    assert about["bands"]["tir1"]["source"].endswith("ST_TRAD.TIF")
    assert about["datetime"] == tilestream.info(source.parent)["datetime"]
    assert "SR_B4.TIF, is missing" in about["unusable"]["red"]


@pytest.mark.parametrize("name", ["LC08_L2SP_047027", "LT05_L2SP_010067"])
def test_planetary_computer_keys_are_read_by_their_raster_bands(data, tmp_path, name):
    (source,) = data.glob(f"landsat-metadata/stac/{name}*")

    def href(name):
        return counts(tmp_path / name, 21824 if "QA_PIXEL" in name else 9000)

    path = relinked(source, tmp_path / "a.json", href, "mtl")
    values = first_values(path)
    expected = {"red": 0.0475, "nir": 0.0475, "tir1": 9, "transmittance_tir1": 0.9, "qa": 21824}
    assert {role: values[role] for role in expected} == pytest.approx(expected)
    bands = tilestream.info(path)["bands"]
    assert (bands["qa"]["flag_scheme"], bands["tir1"]["units"]) == ("landsat-c2", "W m-2 sr-1 um-1")

    about = tilestream.info(relinked(source, path, href, ("mtl", "trad")))
    assert "tir1" not in about["bands"] and about["bands"]["lst"]["units"] == "K"


@pytest.mark.parametrize(
    ("asset", "properties"),
    [
        ({"title": "Surface Temperature Band"}, {}),
        ({"bands": [{"name": "ST_B10"}]}, {}),
        ({}, {"landsat:correction": "L2SP"}),
    ],
)
def test_a_renamed_surface_temperature_is_still_no_thermal_band(tmp_path, asset, properties):
    asset = {"href": counts(tmp_path / "a.tif", 300), "unit": "kelvin", **asset}
    path = item(tmp_path / "a.json", {"lwir11": asset}, platform="landsat-8", **properties)
    assert list(tilestream.info(path)["bands"]) == ["lst"]
    assert "tir2" not in tilestream.info(path, bands={"tir2": "lwir11"})["bands"]


def test_an_item_from_pystac_on_object_storage_runs(tmp_path):
    source = landsat()
    made = pystac.Item("a", None, None, datetime.fromisoformat(WHEN), {"platform": "landsat-8"})
    made.ext.add("eo")
    made.ext.add("raster")
    common = {"red": "red", "nir": "nir08", "tir1": "lwir11", "tir2": "lwir12"}
    for n, (role, band) in enumerate(source.items()):
        key = f"band{n}" if role in common else "qa_pixel"
        made.add_asset(key, pystac.Asset(f"./{geotiff(tmp_path / f'{n}.tif', band.values).name}"))
        if role in common:
            packing = {"scale": band.scale_factor, "offset": band.add_offset, "nodata": 0}
            made.assets[key].ext.eo.bands = [EoBand.create(key, common[role])]
            made.assets[key].ext.raster.bands = [RasterBand.create(**packing)]
    (tmp_path / "item.json").write_text(json.dumps(made.to_dict()))
    with s3() as bucket:
        product = tilestream.compute(f"{bucket.upload(tmp_path)}/item.json", settings=VAPOUR)
    xr.testing.assert_equal(product, tilestream.compute(source, settings=VAPOUR))
    assert (product.id, product.datetime) == ("a", WHEN)


def test_version_1_1_bands_inherit_from_their_asset(tmp_path):
    bands = [{"eo:common_name": "red"}, {"eo:common_name": "nir", "raster:offset": 0.5}]
    thermal = {"eo:common_name": "lwir11", "eo:center_wavelength": 10.8, "nodata": "nan"}
    assets = {
        "preview": {"href": "absent.tif", "roles": ["visual"], "bands": bands[:1]},
        "stack": {"href": counts(tmp_path / "a b.tif", 100, 200), "raster:scale": 1e-3},
        "heat": {"href": counts(tmp_path / "t.tif", 300), "unit": "K", "bands": [thermal]},
        "extra": counts(tmp_path / "x.tif", 7),
    }
    assets["stack"] |= {"href": "a%20b.tif", "bands": bands}
    when = {"datetime": None, "start_datetime": "2021-07-01T11:30:00.5+02:00"}
    path = item(tmp_path / "a.json", assets, platform="drone", **when)
    expected = {"red": 0.1, "nir": 0.7, "tir1": 300, "dem": 7}
    assert first_values(path, bands={"dem": "extra"}) == pytest.approx(expected)
    about = tilestream.info(path)
    assert (about["sensor"], about["datetime"]) == ("drone", WHEN)
    assert about["bands"]["tir1"]["wavelength"] == 10.8


def test_a_thermal_common_name_is_the_sensors_nearest_band(tmp_path):
    assets = {"lwir11": {"href": counts(tmp_path / "t.tif", 9), "eo:center_wavelength": 11.3}}
    assets["lwir11"]["raster:scale"] = 1.5
    path = item(tmp_path / "a.json", assets, platform="terra", instruments=["aster"])
    assert first_values(path) == {"tir5": 13.5}


@pytest.mark.parametrize("keys", [{"data": ""}, {"red": "/red", "nir08": "/nir"}])
def test_assets_may_be_zarr_and_an_api_item_has_no_suffix(tmp_path, keys):
    source = landsat((2, 2))
    store(source, tmp_path / "s.zarr")
    (tmp_path / "items").mkdir()
    item(tmp_path / "items/mine", {key: f"../s.zarr{array}" for key, array in keys.items()})
    with http(tmp_path) as web:
        assert first_values(f"{web.url}/items/mine")["nir"] == source.nir[0, 0] * 2e-5 - 0.1
        about = tilestream.info(f"{web.url}/items/mine")
    assert (about["id"], about["datetime"]) == ("mine", WHEN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"Feature"', '"Collection"', "of type 'Collection', not a STAC item"),
        ('"a.tif"', '"a.tif", "raster:scale": null', "scale: is null"),
        ('{"type"', '// mine\n{"type"', "damaged or incomplete"),
        (WHEN, "01/07/2021", "datetime '01/07/2021' is not"),
        ('"href"', '"ref"', "assets.red.href: Field required"),
        ('"a.tif"', '"a.tif", "raster:scale": "big"', "scale: Input should be a valid number"),
        ('"mine"', '"mine", "id": "yours"', "gives id twice"),
        ('"red"', '"pan"', "no band of mine has a known role"),
        ('Z"}}', "", "damaged or incomplete"),
    ],
)
def test_a_bad_item_is_explained(tmp_path, old, new, message):
    path = item(tmp_path / "a.json", {"red": counts(tmp_path / "a.tif", 1)})
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        tilestream.info(path)


def test_a_remote_item_cannot_name_a_local_file(tmp_path):
    item(tmp_path / "a.json", {"red": (tmp_path / counts(tmp_path / "a.tif", 5)).as_uri()})
    assert first_values(tmp_path / "a.json") == {"red": 5}
    with http(tmp_path) as web:
        assert "may not name" in tilestream.info(f"{web.url}/a.json")["unusable"]["red"]
