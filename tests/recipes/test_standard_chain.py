"""The recipe `landsat-standard` on real scenes, step by step against float64."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from scipy import ndimage

import tilestream
from tests.recipes import standard_chain as chain
from tests.recipes.standard_chain import ROLES, Chain
from tests.scenes import flagged

FLATHEAD = ("lc8_fmask", "le7_fmask", "lt5_fmask")
TERRAIN = [
    ("landsat5-para-dem", "LT5", "srtm_lsat.tif"),
    ("landsat-marburg-dem", "LC08", "DEM.TIF"),
    ("landsat-marburg-dem", "LE07", "DEM.TIF"),
]


@pytest.fixture(scope="module")
def flathead_dates(data):
    mtls = {name: data.scene(f"landsat-flathead/{name}/*MTL.txt") for name in FLATHEAD}
    return {name: (mtl, Chain(mtl)) for name, mtl in mtls.items()}


@pytest.fixture(scope="module")
def reference(flathead_dates, tmp_path_factory):
    """The least blue of the three dates, as the manual makes it."""
    options = {"outputs": "blue", "reduce": "min", "settings": {"mask": "none"}}
    return tilestream.mosaic(
        [mtl for mtl, _ in flathead_dates.values()],
        tmp_path_factory.mktemp("reference") / "clear.zarr",
        crs=32611,
        resolution=30,
        bounds=rasterio.open(f"{flathead_dates[FLATHEAD[0]][1].stem}B2.TIF").bounds,
        resampling="nearest",
        **options,
    )


def delivered(mtl, reference, **options):
    settings = {"reference": reference.location, "water_vapour": 1.5}
    return tilestream.compute(mtl, recipe="landsat-delivery", settings=settings, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", FLATHEAD)
def test_reflectance_masks_and_temperature(flathead_dates, reference, name):
    mtl, expected = flathead_dates[name]
    got = delivered(mtl, reference)
    seen = ~flagged(got, "fill")
    for role in ROLES:
        np.testing.assert_array_equal(
            got[f"counts_{role}"].values[seen], expected.counts(f"B{expected.numbers[role]}")[seen]
        )
        np.testing.assert_allclose(
            got[f"toa_{role}"].values[seen], expected.toa[role][seen], atol=2e-6
        )
        np.testing.assert_allclose(
            got[f"reflectance_{role}"].values[seen], expected.ground(role)[seen], atol=3e-6
        )

    least = np.fmin.reduce([each.toa["blue"] for _, each in flathead_dates.values()])
    np.testing.assert_allclose(reference.open().blue_min[0].values[seen], least[seen], atol=1e-6)
    masks = expected.masks(least)
    for flag, mask in masks.items():
        assert mask.sum() > 40 and (flagged(got, flag) != mask).sum() <= 2, flag
    sun = masks["cloud"], expected.bt, expected.elevation, expected.azimuth
    zones = [chain.shadow_zone(*sun, straight) for straight in (False, True)]
    for one, other in (zones, zones[::-1]):  # the strides' ray is within a pixel of a straight one
        assert not (one & ~ndimage.binary_dilation(other, np.ones((3, 3))))[1:-1, 1:-1].any()

    lst, marginal = expected.lst({flag: flagged(got, flag) for flag in masks}, 1.5)
    compared = np.isfinite(got.lst.values) & ~marginal
    assert compared.sum() > 0.98 * seen.sum()
    np.testing.assert_allclose(got.lst.values[compared], lst[compared], atol=0.01)
    np.testing.assert_allclose(got.bt_tir1.values[seen], expected.bt[seen], atol=0.01)
    assert got.attrs["tilestream"]["choices"]["topography"] == "none"
    assert any("not corrected for terrain" in text for text in got.attrs["tilestream"]["warnings"])


@pytest.mark.slow
def test_shadows_and_groups_that_cross_tiles_change_nothing(flathead_dates, reference):
    mtl = flathead_dates["le7_fmask"][0]
    whole = delivered(mtl, reference)
    assert delivered(mtl, reference, tile=83, transfer="copy").equals(whole)
    assert delivered(mtl, reference, memory="6MiB", threads=1).equals(whole)


@pytest.mark.slow
def test_a_real_delivery(flathead_dates, reference, tmp_path):
    mtl, expected = flathead_dates["le7_fmask"]
    product = delivered(mtl, reference)
    folder = tilestream.export(product, tmp_path / "delivery", delivery=True)
    with rasterio.open(next(folder.glob("*_reflectance_*.tif"))) as file:
        stored = file.read(4, masked=True).astype("f8").filled(np.nan)
    np.testing.assert_allclose(stored, 1e4 * expected.ground("nir"), atol=0.53)
    assert len(list(folder.iterdir())) == 8


def test_lst_masks_a_scene_without_qa_and_mosaics_do(flathead_dates, reference, tmp_path):
    (mtl, expected), settings = flathead_dates["le7_fmask"], {"water_vapour": 1.5}
    settings["reference"] = reference.location
    masks = expected.masks(reference.open().blue_min[0].values)
    hidden = masks["cloud"] | masks["shadow"]
    got = tilestream.compute(mtl, outputs="lst", settings=settings, dtype="packed")
    assert np.isnan(got.lst.values[hidden]).mean() > 0.999
    assert np.isfinite(got.lst.values[~hidden & np.isfinite(expected.bt)]).mean() > 0.97
    assert not any("not masked" in text for text in got.attrs["tilestream"]["warnings"])

    grid = {
        "crs": 32611,
        "resolution": 30,
        "bounds": rasterio.open(f"{expected.stem}B2.TIF").bounds,
    }
    mosaic = tilestream.mosaic(
        mtl, tmp_path / "m.zarr", outputs="lst", settings=settings, resampling="nearest", **grid
    )
    np.testing.assert_array_equal(mosaic.open().lst_mean[0], got.lst)


@pytest.mark.slow
@pytest.mark.parametrize(("folder", "prefix", "dem"), TERRAIN)
def test_terrain(data, folder, prefix, dem):
    mtl = data.scene(f"{folder}/{prefix}*MTL.txt")
    outputs = ["slope", "aspect", "illumination", "quality", *(f"reflectance_{r}" for r in ROLES)]
    options = {
        "recipe": "landsat-standard",
        "outputs": outputs,
        "settings": {"dem": data / f"{folder}/{dem}"},
    }
    got, expected = tilestream.compute(mtl, **options), Chain(mtl)
    assert tilestream.compute(mtl, tile=37 if "para" in folder else 9, **options).equals(got)

    with rasterio.open(data / f"{folder}/{dem}") as file:
        slope, aspect = chain.slope_and_aspect(file.read(1).astype("f8"))
    lit = chain.illumination(slope, aspect, expected.elevation, expected.azimuth)
    inner = np.isfinite(slope + got.slope.values)
    assert inner.mean() > 0.85
    np.testing.assert_allclose(got.slope.values[inner], slope[inner], atol=1e-4)
    np.testing.assert_allclose(got.illumination.values[inner], lit[inner], atol=1e-5)
    turned = (got.aspect.values - aspect + 180) % 360 - 180
    assert (abs(turned[inner & (slope > 0)]) < 1e-3).all() and np.isnan(turned[slope == 0]).all()

    lit = got.illumination.values.astype("f8")
    land = ~np.any([flagged(got, flag) for flag in ("water", "snow", "cloud", "shadow")], axis=0)
    before = []
    for role in ROLES:
        ground, level = expected.ground(role), got[f"reflectance_{role}"].values
        trend, intercept = np.polyfit(lit[land], ground[land], 1)
        np.testing.assert_allclose(
            level, ground - trend * lit - intercept + ground[land].mean(), atol=1e-5
        )
        assert abs(np.corrcoef(lit[land], level[land])[0, 1]) < 1e-3
        before.append(abs(np.corrcoef(lit[land], ground[land])[0, 1]))
    assert max(before) > 0.05


def test_a_level_2_scene_is_not_corrected_twice(data):
    mtl = data.scene("landsat-c2-l2/*008059*/*MTL.txt")
    options = {"recipe": "landsat-standard", "settings": {"masks": "qa"}}
    got = tilestream.compute(mtl, outputs="reflectance_red,red", **options)
    xr.testing.assert_equal(got.reflectance_red.variable, got.red.variable)
    with pytest.raises(tilestream.InputError, match="toa_red"):
        tilestream.compute(mtl, outputs="toa_red", **options)
