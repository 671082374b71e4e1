"""QA_RADSAT's terrain occlusion and dropped pixels, planted in real Level-1 scenes."""

import tarfile

import numpy as np
import pytest
import rasterio

import tilestream
from tests import oracle
from tests.io.readers.granules import values
from tests.scenes import VAPOUR, flagged


def unpacked(data, satellite, folder):
    with tarfile.open(next(data.glob(f"landsat-c2-l1/{satellite}*.tar"))) as archive:
        archive.extractall(folder, filter="data")
    return next(folder.rglob("*QA_RADSAT.TIF"))


def plant(radsat, bit):
    """Set a bit in row 10, and one of saturation in row 11."""
    with rasterio.open(radsat) as file:
        profile = file.profile
        words = file.read(1)
    words[10] |= 1 << bit
    words[11] |= 1
    radsat.unlink()
    with rasterio.open(radsat, "w", **profile) as file:
        file.write(words, 1)


@pytest.mark.parametrize(("satellite", "bit"), [("LC09", 11), ("LE07", 9)])
def test_unseen_pixels_are_fill_in_a_folder_and_an_archive(data, tmp_path, satellite, bit):
    radsat = unpacked(data, satellite, tmp_path / "scene")
    expected = values(radsat.parent)[0]["qa"]
    assert (expected[10] > 1).any()
    plant(radsat, bit)
    expected[10] = 1
    with tarfile.open(tmp_path / "scene.tar", "w") as archive:
        archive.add(radsat.parent, ".")
    for source in (radsat.parent, tmp_path / "scene.tar"):
        words = values(source)[0]["qa"]
        np.testing.assert_array_equal(np.nan_to_num(words, nan=1), np.nan_to_num(expected, nan=1))


def test_an_occluded_pixel_has_no_temperature(data, tmp_path):
    radsat = unpacked(data, "LC09", tmp_path)
    plant(radsat, 11)
    product = tilestream.compute(radsat.parent, settings=VAPOUR)
    expected = oracle.Landsat(next(tmp_path.rglob("*MTL.txt"))).product(2.0, {})
    np.testing.assert_array_equal(np.isnan(product.lst), np.isnan(expected["lst"]))
    assert flagged(product, "fill")[10].all() and np.isfinite(product.lst[11]).any()


def test_a_scene_opens_without_the_flags(data, tmp_path):
    radsat = unpacked(data, "LC09", tmp_path)
    radsat.unlink()
    assert not values(radsat.parent)[1].warnings
    radsat.write_text("not an image")
    bands, scene = values(radsat.parent)
    assert "qa" in bands and "hidden by terrain are not masked" in scene.warnings[0]
