import numpy as np
import pytest
import rasterio
import xarray as xr
from PIL import Image
from rasterio.enums import ColorInterp

import tilestream
from tests.exports.test_periods import mosaic
from tests.scenes import image, landsat, scene, store, swath
from tilestream import InputError
from tilestream.cli import main


def stretched(values, cut):
    """By sorting, with the tails cut by rank."""
    ranked = np.sort(values[~np.isnan(values)].astype("f8"))
    ranks = np.array([cut, 100 - cut]) / 100 * (ranked.size - 1)
    low, high = np.interp(ranks, np.arange(ranked.size), ranked)
    return np.clip((values - low) / (high - low), 0, 1) * 255


def pixels(path):
    if path.suffix == ".png":
        with Image.open(path) as picture:
            return np.moveaxis(np.array(picture), -1, 0)
    with rasterio.open(path) as file:
        return file.read()


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize(("stretch", "cut"), [(None, 2), (0, 0), (5, 5)])
def test_each_colour_is_stretched_between_its_own_tails(tmp_path, name, stretch, cut):
    values = np.random.default_rng(1).gamma([[[1]], [[3]], [[9]]], size=(3, 20, 1100)).astype("f4")
    values[1, 2:5, 1020:1030] = np.nan
    source = scene(a=values[2], b=values[1], c=values[0])
    found = pixels(tilestream.export(source, tmp_path / name, rgb="c, b,a", stretch=stretch))
    seen = ~np.isnan(values[1])
    np.testing.assert_array_equal(found[3], 255 * seen)
    for colour, plane in zip(found[:3], values, strict=True):
        np.testing.assert_allclose(colour, np.where(seen, stretched(plane, cut), 0), atol=0.501)


def test_a_geotiff_has_every_pixel_in_place_and_a_png_is_thinned(tmp_path):
    ramp = np.tile(np.arange(3300) % 256, (4, 1))
    options = {"rgb": ["a", "a", "a"], "limits": (0, 255)}
    with rasterio.open(tilestream.export(scene(a=ramp), tmp_path / "a.tif", **options)) as file:
        assert (file.crs.to_epsg(), file.transform[:6]) == (32633, (30, 0, 4e5, 0, -30, 56e5))
        assert [c.name for c in file.colorinterp] == ["red", "green", "blue", "alpha"]
        assert file.tags(1)["limits"] == "0.0,255.0" and file.overviews(1)
        np.testing.assert_array_equal(file.read(2), ramp)
    thin = pixels(tilestream.export(scene(a=ramp), tmp_path / "a.png", **options))
    np.testing.assert_array_equal(thin[0], ramp[::3, ::3])


def test_a_png_is_north_up(tmp_path):
    source = scene(a=image([[0.0, 1], [2, 3]], pixel=(-30, 30)))
    path = tilestream.export(source, tmp_path / "a.png", rgb="a,a,a", stretch=0)
    assert pixels(path)[0].tolist() == [[255, 170], [85, 0]]


@pytest.mark.parametrize(("value", "colour"), [(7, [128, 128, 128, 255]), (np.nan, [0, 0, 0, 0])])
def test_a_flat_band_is_grey_and_an_empty_one_clear(tmp_path, value, colour):
    path = tilestream.export(scene(a=np.full((2, 2), value)), tmp_path / "a.tif", rgb="a,a,a")
    assert pixels(path)[:, 0, 0].tolist() == colour


def test_the_command_takes_a_period_of_a_mosaic(tmp_path):
    source, out = mosaic(tmp_path / "m.zarr"), tmp_path / "a.png"
    line = f"export {source} -o {out} --rgb count,lst_mean,count --period 2018-04 --limits 300,305"
    assert main(line.split()) == 0
    assert pixels(out)[:, 0, 0].tolist() == [51, 51, 51, 255]
    assert main(line.split()) == 2 and main([*line.split(), "--overwrite"]) == 0


def test_a_scene_store_has_its_fill_clear(tmp_path):
    source = store(landsat(), tmp_path / "scene.zarr")
    with rasterio.open(tilestream.export(source, tmp_path / "a.tif", rgb="nir,red,tir1")) as file:
        assert file.colorinterp[3] == ColorInterp.alpha
        np.testing.assert_array_equal(file.read_masks(1) == 0, landsat().red == 0)


def test_a_real_scene_is_drawn_from_its_own_files(flathead, tmp_path):
    found = pixels(tilestream.export(flathead, tmp_path / "a.tif", rgb="swir1,nir,red"))
    counts = np.concatenate([pixels(next(flathead.glob(f"*_B{n}.TIF"))) for n in (6, 5, 4)])
    seen = counts.all(axis=0)
    np.testing.assert_array_equal(found[3], 255 * seen)
    for colour, plane in zip(found[:3], counts, strict=True):
        expected = stretched(np.where(plane, plane, np.nan), 2)
        np.testing.assert_allclose(colour[seen], expected[seen], atol=0.501)
    with pytest.raises(InputError, match="unknown band 'nri'"):
        tilestream.export(flathead, tmp_path / "b.tif", rgb="nri,red,green")


def test_a_swath_makes_a_png_only(tmp_path):
    lat, lon = np.mgrid[40:41:4j, 0:1:5j]
    source = scene(a=swath(lon, lat, lon))
    path = tilestream.export(source, tmp_path / "a.png", rgb="a,a,a", stretch=0)
    assert pixels(path)[0, 0].tolist() == [0, 64, 128, 191, 255]
    with pytest.raises(InputError, match="is a swath"):
        tilestream.export(source, tmp_path / "a.tif", rgb="a,a,a")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rgb": "a,a"}, "must name three variables"),
        ({"rgb": "a,,a"}, "must name three variables"),
        ({"rgb": "a,a,z"}, "unknown variable 'z'"),
        ({"rgb": "a,a,fine"}, "a and fine are on different grids"),
        ({"rgb": "a,a,a", "stretch": 50}, "from 0 to below 50"),
        ({"rgb": "a,a,a", "stretch": np.nan}, "from 0 to below 50"),
        ({"rgb": "a,a,a", "stretch": 1, "limits": (0, 1)}, "give one of them"),
        ({"rgb": "a,a,a", "variable": "a"}, "variable does not apply"),
        ({"rgb": "a,a,a", "colormap": "bwr"}, "colormap does not apply"),
        ({"stretch": 1}, "name its variables with --rgb"),
    ],
)
def test_a_composite_that_makes_no_sense_is_refused(tmp_path, options, message):
    source = scene(a=np.ones((2, 2)), fine=xr.DataArray(np.ones((4, 4)), dims=("v", "u")))
    with pytest.raises(InputError, match=message):
        tilestream.export(source, tmp_path / "a.png", **options)
    assert not list(tmp_path.iterdir())
