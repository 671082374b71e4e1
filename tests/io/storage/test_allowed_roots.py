import json
import shutil
import tarfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
import rasterio

import tilestream
from tests.io.readers import granules
from tests.scenes import geotiff, landsat, store
from tests.servers import http
from tilestream import InputError
from tilestream.io.readers.open_scene import open_scene
from tilestream.io.readers.rasters.open_raster import open_raster
from tilestream.io.storage.allowed_roots import check, confined

ONES = np.ones((2, 2), "f4")
SCALED = '<PAMDataset><PAMRasterBand band="1"><Scale>3</Scale></PAMRasterBand></PAMDataset>'


@pytest.fixture
def root(tmp_path):
    for name in ("in", "in-secret"):
        (tmp_path / name).mkdir()
    return tmp_path / "in"


@pytest.fixture
def outside(root):
    return root.with_name("in-secret")


@pytest.fixture
def download(data, root):
    return shutil.copytree(next(data.glob("landsat-c2-l1/LC08_L1GT*")), root / "scene")


def read(source, *roots, role="red", **options):
    with confined(roots), ExitStack() as stack:
        band = open_scene(source, stack, **options).bands[role]
        return band.values(band.grid.window)


def refused(message="is outside the folders and URLs"):
    return pytest.raises(InputError, match=message)


def move_out(path, outside):
    path.symlink_to(path.rename(outside / path.name))


def test_paths_are_compared_once_resolved_in_every_thread(root, outside, tmp_path):
    (tmp_path / "alias").symlink_to(root)
    (root / "link").symlink_to(outside)
    with confined([tmp_path / "alias"]), ThreadPoolExecutor(1) as thread:
        check(root / "not/yet/there")
        for path in (outside, root / "../in-secret", root / "link/a", f"file://{outside}", "a\0"):
            with refused():
                thread.submit(check, path).result()
    check(outside)
    with confined([]), refused():
        check(root)


@pytest.mark.parametrize(
    "url",
    [
        "s3://bucket/in-secret/a",
        "s3://bucket-2/in/a",
        "s3://bucket/in/../a",
        "http://127.0.0.1/in/%2e%2e/a",
        "http://127.0.0.1/in/..%2Fa",
        "http://127.0.0.1:81/in/a",
        "http://127.0.0.1@127.0.0.2/in/a",
        "http://127.0.0.1/a?/in/",
        "simplecache::s3://bucket/in/a",
        "s3://bucket/in/a::file:///a",
        "zip://a::s3://bucket/in/a.zip",
        "local:///a",
    ],
)
def test_a_url_must_be_plainly_under_a_prefix(url):
    with confined(["s3://bucket/in/", "http://127.0.0.1/in"]):
        check("s3://bucket/in/a..b")
        check("http://me:secret@127.0.0.1:80/in/a?signed=../")
        with refused():
            check(url)


@pytest.mark.parametrize("end", ["B2.TIF", "MTL.txt"])
def test_a_file_of_a_scene_cannot_link_out(download, root, outside, end):
    move_out(next(download.glob("*ANG.txt")), outside)  # never read
    expected = read(download, root.parent)
    np.testing.assert_array_equal(read(download, root), expected)
    move_out(next(download.glob(f"*_{end}")), outside)
    with refused():
        read(download, root)
    np.testing.assert_array_equal(read(download, root, outside), expected)


def test_names_in_an_mtl_lead_nowhere_else(download, root, outside):
    mtl, red = next(download.glob("*MTL.txt")), next(download.glob("*_B4.TIF"))
    red.rename(outside / "a.TIF")
    mtl.write_text(mtl.read_text().replace(red.name, "../../in-secret/a.TIF"))
    with http(root.parent, listings=False) as web, confined([root, f"{web.url}/in"]):
        for source in (mtl, f"{web.url}/in/scene/{mtl.name}"):
            assert "is missing" in tilestream.info(source)["unusable"]["red"]
    assert not any("secret" in request.path for request in web.requests)


@pytest.mark.parametrize("suffix", ["tar", "tar.gz"])
def test_links_in_an_archive_are_not_followed(root, outside, suffix):
    (root / "nir.tif").symlink_to(geotiff(outside / "nir.tif", ONES))
    with tarfile.open(root / f"a.{suffix}", f"w:{suffix[4:]}") as archive:
        archive.add(root / "nir.tif", "nir.tif")
        archive.add(geotiff(root / "b.tif", 2 * ONES), "../in-secret/red.tif")
    with confined([root]):
        assert [*tilestream.info(root / f"a.{suffix}")["bands"]] == ["red"]
    assert (read(root / f"a.{suffix}", root) == 2).all() and not (outside / "red.tif").exists()


@pytest.mark.parametrize("part", ["", "zarr.json", "red", "red/c/0/0"])
def test_nothing_in_a_store_can_link_out(root, outside, part):
    path = store(landsat((2, 2)), root / "s.zarr")
    assert read(path, root).shape == (2, 2)
    move_out(path / part, outside)
    with confined([root]), refused():
        tilestream.info(path)


def test_a_link_made_after_opening_is_refused(root, outside):
    store(landsat((2, 2)), root / "s.zarr")
    geotiff(root / "a.tif", ONES)
    with confined([root]):
        for source, part in (("s.zarr/red", "s.zarr/red/c/0/0"), ("a.tif", "a.tif")):
            band = open_raster("red", root / source, ExitStack())
            move_out(root / part, outside)
            with refused():
                band.values(band.grid.window)


def test_a_granules_file_cannot_link_out(root, outside):
    folder = granules.sen3(root)
    move_out(folder / "S9_BT_in.nc", outside)
    with refused():
        read(folder, root)


def test_assets_and_mapped_bands_are_confined(root, outside):
    secret = geotiff(outside / "a.tif", ONES)
    geotiff(root / "red.tif", ONES)
    with refused():
        read(root, root, bands={"nir": "../in-secret/a.tif"})
    with http(outside) as web:
        for href in ("../in-secret/a.tif", secret.as_uri(), f"{web.url}/a.tif"):
            assets = {"red": {"href": "red.tif"}, "nir": {"href": href}}
            item = {"id": "a", "properties": {"datetime": "2020-01-01"}, "assets": assets}
            (root / "a.json").write_text(json.dumps(item))
            with refused():
                read(root / "a.json", root)
    assert not web.requests


def test_redirects_must_stay_under_the_roots(root, outside):
    geotiff(root / "a.tif", ONES)
    geotiff(outside / "a.tif", ONES)
    store(landsat((2, 2)), root / "s.zarr")
    with http(root.parent) as web:
        web.redirects = {"/in/near.tif": "a.tif", "/in/far.tif": "/in-secret/a.tif"}
        web.redirects["/in/s.zarr/red/c/0/0"] = f"{web.url}/in-secret/a.tif"
        assert (read(f"{web.url}/in/near.tif", f"{web.url}/in", bands={"red": 1}) == 1).all()
        for name in ("far.tif", "s.zarr"):
            with refused():
                read(f"{web.url}/in/{name}", f"{web.url}/in")
    assert not any("secret" in request.path for request in web.requests)


def test_sidecars_count_only_if_they_are_plain_and_inside(root, outside):
    geotiff(root / "red.tif", ONES)
    (root / "red.tif.aux.xml").write_text(SCALED)
    assert (read(root, root) == 3).all()
    move_out(root / "red.tif.aux.xml", outside)
    with refused():
        read(root, root)
    (root / "red.tif.aux.xml").unlink()
    (root / "red.tif.msk").write_text("<VRTDataset/>")
    with refused("may name other files"):
        read(root, root)
    (root / "red.tif.msk").unlink()
    with rasterio.open(root / "red.tif", "r+") as file:
        file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=str(geotiff(outside / "a.tif", ONES)))
    with refused("names another file"):
        read(root, root)
