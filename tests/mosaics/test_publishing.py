"""What others read: overviews, the STAC item, exports, Zarr v2, and stores of older versions."""

import json
import os
import shutil
from pathlib import Path

import jsonschema
import numpy as np
import pystac
import pytest
import rasterio
import xarray as xr
import zarr
from rasterio.warp import transform_bounds

import tilestream
from tests.mosaics.made import CITY, UTM, catalog, field, plain, read
from tilestream import InputError

ROOT = Path(__file__).parents[2]


def test_each_overview_halves_the_one_before(whole):
    layout = read(whole).attrs["multiscales"]["layout"]
    assert [level["spatial:shape"] for level in layout] == [
        [101, 1100],
        [51, 550],
        [26, 275],
        [13, 138],
    ]
    levels = [read(whole, group=level["asset"].strip(".") or None) for level in layout]
    for fine, coarse in zip(levels, levels[1:], strict=False):  # noqa: RUF007
        blocks = fine[["lst_mean", "count"]].coarsen(x=2, y=2, boundary="pad")
        np.testing.assert_allclose(coarse.lst_mean, blocks.mean().lst_mean, 0, 0.0101)
        np.testing.assert_array_equal(coarse["count"], blocks.max()["count"])
        np.testing.assert_allclose(coarse.x[:-1], blocks.mean().x[: coarse.x.size - 1], 0, 1e-6)
        np.testing.assert_array_equal(coarse.time, fine.time)
        assert {*np.unique(coarse.quality_best)} <= {*np.unique(fine.quality_best)}
        assert coarse.lst_mean.units == "K" and coarse.lst_mean.count() > 50


def test_the_stac_item_and_the_catalog_describe_the_mosaic(whole):
    item = pystac.Item.from_file(whole / "catalog/stac.json")
    np.testing.assert_allclose(item.bbox, transform_bounds(32633, 4326, *CITY["bounds"]), 0, 1e-4)
    assert (item.ext.proj.code, item.ext.proj.shape) == ("EPSG:32633", [101, 1100])
    assert str(item.common_metadata.start_datetime) == "2020-06-03 10:00:00+00:00"
    assert str(item.common_metadata.end_datetime) == "2020-08-02 10:00:00+00:00"
    opened = read(item.assets["data"].get_absolute_href())
    assert set(item.ext.cube.variables) == set(opened.data_vars) - {"spatial_ref"}
    schema = json.loads((ROOT / "schemas/mosaic.schema.json").read_text())
    jsonschema.validate(catalog(whole), schema)


def test_the_stac_item_of_a_mosaic_across_180_degrees_is_cut_there(tmp_path, out):
    scene = field(tmp_path / "a", np.ones((20, 20)), crs=4326, west=179, north=1, pixel=(0.1, -0.1))
    plain(scene, out, crs=4326, resolution=0.1)
    item = json.loads((out / "catalog/stac.json").read_text())
    np.testing.assert_allclose(item["bbox"], [179, -1, -179, 1])
    assert len(item["geometry"]["coordinates"]) == 2


def test_export_takes_the_mean_of_a_period(whole, tmp_path):
    with rasterio.open(tilestream.export(whole, tmp_path / "a.tif", period="2020-06")) as file:
        assert file.descriptions == ("lst_mean",) and file.crs.to_epsg() == 32633
        assert tuple(file.bounds) == CITY["bounds"]
        values = file.read(1, masked=True).astype("f8") * file.scales[0] + file.offsets[0]
    np.testing.assert_allclose(values.filled(np.nan), read(whole).lst_mean[1], 0, 1e-4)


def test_zarr_v2_holds_the_same_and_grows_too(season, whole, out):
    tilestream.mosaic(season[:2], out, zarr_format=2, **CITY)
    tilestream.mosaic(season, out)
    assert zarr.open_group(out).metadata.zarr_format == 2 and not list(out.rglob("zarr.json"))
    for group in (None, "2"):
        got, expected = read(out, group=group), read(whole, group=group)
        xr.testing.assert_equal(got.fillna({"count": 0, "quality_best": 1}), expected)


def test_a_reader_that_is_open_outlives_an_update(begun, season):
    opened = read(begun)
    tilestream.mosaic(season, begun)
    assert opened["count"].max() == 4 and (opened.time.size, read(begun).time.size) == (2, 4)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_mosaic_of_format_1_still_opens_and_is_updated(tmp_path, zarr_format):
    """Its scenes are 6 x 8 ramps, from 10 in January, and from 20 and 40 in March."""
    shutil.unpack_archive(ROOT / "tests/fixtures/mosaic-format-1.zip", tmp_path)
    for path in (tmp_path / "scenes").rglob("*"):
        os.utime(path, (0, 0))  # as when they were recorded
    out, ramp = tmp_path / f"mosaic-v{zarr_format}.zarr", np.arange(48).reshape(6, 8)
    record = catalog(out)
    for scene in record["scenes"]:
        scene["source"] = str(tmp_path / scene["source"])
    (out / "catalog/scenes.json").write_text(json.dumps(record))
    assert [scene["id"] for scene in tilestream.info(out)["scenes"]] == ["a", "b", "c"]

    def assert_holds(*bases):
        np.testing.assert_allclose(read(out).field_mean[:, :, :8], [ramp + n for n in bases])
        coarse = ramp.reshape(3, 2, 4, 2).mean(axis=(1, 3))
        np.testing.assert_allclose(read(out, group="1").field_mean[2, :, :4], coarse + bases[2])

    assert_holds(10, np.nan, 30)
    new = [field(tmp_path / f"{m}", ramp + 90, f"2020-0{m}-20") for m in (3, 4)]
    tilestream.mosaic(new, out, **UTM)
    assert_holds(10, np.nan, 50, 90)


@pytest.mark.parametrize(
    ("text", "message"), [('{"format": 3}', "later format; upgrade"), ("{", "damaged catalog")]
)
def test_a_later_or_damaged_catalog_is_refused(begun, season, text, message):
    (begun / "catalog/scenes.json").write_text(text)
    with pytest.raises(InputError, match=message):
        tilestream.mosaic(season, begun)
