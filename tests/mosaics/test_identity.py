"""A mosaic is a function of its scenes, and of nothing about how it was made."""

import numpy as np
import pytest

import tilestream
from tests.mosaics.made import (
    CITY,
    assert_same,
    content,
    gdal,
    observed,
    product,
    read,
    transform_of,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "way",
    [
        {"tile": 17, "transfer": "shared"},
        {"memory": "1MiB", "threads": 4},
        {"transfer": "copy", "threads": 1, "tile": 4096},
    ],
    ids=str,
)
def test_tiles_budgets_and_transfers_change_no_bit(season, whole, out, way):
    stats = tilestream.mosaic(season[::-1], out, **CITY, **way).stats
    assert_same(out, whole)
    assert "memory" not in way or stats.peak_device_bytes <= 1 << 20


def test_one_by_one_is_all_at_once_where_four_chunks_meet(season, tmp_path, out):
    west, south, east, north = CITY["bounds"]
    options = CITY | {"bounds": (west, south, east, north + 30 * 980)}
    tilestream.mosaic(season, tmp_path / "whole.zarr", **options)
    for n in (1, 4, 3, 0, 2):
        tilestream.mosaic(season[n], out, **{} if out.exists() else options)
    assert_same(out, tmp_path / "whole.zarr")
    assert len(list(out.glob("count/c/1/*/*"))) == 4


@pytest.fixture(scope="module")
def products(season, tmp_path_factory):
    folder = tmp_path_factory.mktemp("products")
    return [product(scene, folder / scene.name) for scene in season]


@pytest.mark.parametrize("scenes", [0, 2])
def test_products_give_the_bits_of_their_scenes(season, products, whole, out, scenes):
    mixed = [*season[:scenes], *(each.location for each in products[scenes:])]
    tilestream.mosaic(mixed, out, **CITY)
    root = {"zarr.json": b""}  # it lists the kernels that were run
    assert_same(content(out) | root, content(whole) | root)


def test_those_bits_are_what_gdal_and_numpy_make_of_the_products(products, whole):
    mosaic = read(whole).sel(time="2020-06-01")
    exact = {"XSCALE": 1, "YSCALE": 1}
    warped = np.ma.masked_invalid(
        [
            gdal(p.lst.values, p.spatial_ref.crs_wkt, transform_of(p), mosaic, "bilinear", **exact)
            for p in (each.open() for each in products[:4])
        ]
    )
    ours = np.ma.masked_invalid([observed(whole, "lst")[name] for name in "abcd"])
    assert (ours.mask != warped.mask).any(axis=0).sum() < 5 and warped.count(axis=0).max() == 4
    assert np.abs(ours - warped).max() <= 1e-3 * np.ptp(warped.compressed())
    np.testing.assert_array_equal(mosaic["count"], ours.count(axis=0))
    for name, reduce in (("lst_mean", np.ma.mean), ("lst_median", np.ma.median)):
        np.testing.assert_allclose(mosaic[name], reduce(ours, axis=0).filled(np.nan), 0, 0.0101)


@pytest.mark.slow
def test_the_gpu_form_is_within_a_packing_step_and_alike_in_itself(season, whole, tmp_path, as_gpu):
    first, second = tmp_path / "1.zarr", tmp_path / "2.zarr"
    tilestream.mosaic(season, first, **CITY)
    tilestream.mosaic(season, second, **CITY, tile=33, memory="1MiB", transfer="copy")
    assert_same(first, second)
    for name in ("lst_mean", "lst_median", "lst_best", "count", "quality_best"):
        np.testing.assert_allclose(read(first)[name], read(whole)[name], 0, 0.0201)
