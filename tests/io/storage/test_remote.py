import shutil
import tarfile
import tempfile
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import fsspec
import numpy as np
import pytest
import rasterio.shutil
import xarray as xr

import tilestream
from tests.io.readers import granules
from tests.scenes import VAPOUR, geotiff, landsat, store
from tests.servers import DROP, http
from tilestream import InputError, TilestreamError
from tilestream.io.readers.open_scene import open_scene
from tilestream.io.readers.rasters.open_raster import open_raster
from tilestream.model.grid import Window

COUNTS = np.random.default_rng(0).integers(1, 60000, (2, 1100, 300)).astype("u2")

pytestmark = pytest.mark.usefixtures("no_pauses")


@pytest.fixture
def download(data, tmp_path):
    (source,) = data.glob("landsat-c2-l1/LC08_L1GT*")
    return shutil.copytree(source, tmp_path / source.name)


def whole(band):
    return band.values(band.grid.window)


def assert_same_scene(url, path):
    with ExitStack() as stack:
        got, expected = open_scene(url, stack), open_scene(path, stack)
        assert (got.id, got.datetime, *got.bands) == (
            expected.id,
            expected.datetime,
            *expected.bands,
        )
        for role, band in got.bands.items():
            assert band.raster.name.startswith(url.rpartition("/")[0])
            np.testing.assert_array_equal(whole(band), whole(expected.bands[role]))


def raster(url):
    return open_raster("dem", url, ExitStack())


@pytest.mark.slow
def test_a_landsat_folder_and_its_mtl_open(server, download):
    url = server.upload(download)
    assert_same_scene(url, download)
    assert not any("_B1.TIF" in request.path for request in server.requests if request.range)
    about = tilestream.info(f"{url}/{download.name}_MTL.json")
    assert about["bands"]["tir2"]["source"] == f"{url}/{download.name}_B11.TIF"


def test_a_server_without_listings_or_ranges_serves_an_mtl(download, tmp_path):
    (download / f"{download.name}_B2.TIF").unlink()
    with http(tmp_path, ranges=False, listings=False) as web:
        url = f"{web.url}/{download.name}/{download.name}_MTL.txt"
        assert_same_scene(url, download)
        assert sum(r.method == "GET" and "B10" in r.path for r in web.requests) == 1
        assert "B2.TIF does not exist" in tilestream.info(url)["unusable"]["blue"]


@pytest.mark.parametrize(("where", "suffix"), [("bucket", "tar"), ("web", "tar.gz")])
def test_an_archive_opens(request, download, tmp_path, where, suffix):
    with tarfile.open(tmp_path / f"a.{suffix}", f"w:{suffix[4:]}") as archive:
        archive.add(download, "scene")
    assert_same_scene(request.getfixturevalue(where).upload(tmp_path / f"a.{suffix}"), download)


@pytest.mark.parametrize("kind", ["aster", "sen3", "netcdf"])
def test_a_granule_is_downloaded_while_the_scene_is_open(web, data, tmp_path, monkeypatch, kind):
    path = {
        "aster": lambda: granules.aster(tmp_path / "AST_L1T_a.hdf"),
        "sen3": lambda: granules.sen3(tmp_path),
        "netcdf": lambda: tmp_path / "a.nc",
    }[kind]()
    if kind == "netcdf":
        path.symlink_to(next(data.glob("*aatsr*/*.nc")))
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    assert_same_scene(web.upload(path), path)
    assert not any((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"tiled": True, "compress": "deflate", "interleave": "band"},
        {"tiled": True, "bigtiff": "yes", "endianness": "big"},
        {"interleave": "band", "blockysize": 1100, "compress": "lzw"},
    ],
)
def test_every_tiff_layout_is_read_by_ranges(web, tmp_path, layout):
    band = raster(web.upload(geotiff(tmp_path / "a.tif", COUNTS, **layout)) + ",band=2")
    web.requests.clear()
    windows = [Window(0, 0, 1024, 300), Window(1024, 0, 76, 300)]
    with ThreadPoolExecutor(2) as threads:
        np.testing.assert_array_equal(np.vstack([*threads.map(band.values, windows)]), COUNTS[1])
    assert 1 <= len(web.requests) <= 2 and all(request.range for request in web.requests)


def test_a_cog_keeps_its_mask_and_only_the_window_is_fetched(web, tmp_path):
    with rasterio.open(geotiff(tmp_path / "plain.tif", COUNTS[0]), "r+") as file:
        file.write_mask(COUNTS[1] > 9000)
    rasterio.shutil.copy(tmp_path / "plain.tif", tmp_path / "a.tif", "COG", blocksize=256)
    band = raster(web.upload(tmp_path / "a.tif"))
    web.requests.clear()
    expected = np.where(COUNTS[1] > 9000, COUNTS[0], np.nan)[1024:]
    np.testing.assert_array_equal(band.values(Window(1024, 0, 76, 300)), expected)
    ((first, last),) = (map(int, request.range[6:].split("-")) for request in web.requests)
    assert last - first < (tmp_path / "a.tif").stat().st_size / 5


@pytest.mark.parametrize("keep", [0, 5, 100, 200_000])
def test_a_tiff_that_is_cut_short_is_named(web, tmp_path, keep):
    path = geotiff(tmp_path / "a.tif", COUNTS[0])
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(InputError, match=f"{web.url}/a.tif is damaged"):
        whole(raster(web.upload(path)))


@pytest.mark.slow
def test_identity_follows_the_object_and_listings_are_fresh(bucket, tmp_path):
    (tmp_path / "a").mkdir()
    geotiff(tmp_path / "a/red.tif", np.ones((2, 2), "f4"))
    store(landsat((4, 4))[["red"]], tmp_path / "s.zarr")
    folder, zarr = bucket.upload(tmp_path / "a"), bucket.upload(tmp_path / "s.zarr")

    def identities():
        bands = open_scene(folder, ExitStack()).bands["red"], raster(f"{zarr}/red")
        return [band.raster.identity() for band in bands]

    before = identities()
    assert before == identities() and before[0] == raster(f"{folder}/red.tif").raster.identity()
    for name in ("red", "nir"):
        bucket.upload(geotiff(tmp_path / "b.tif", np.zeros((2, 2), "f4")), f"a/{name}.tif")
    bucket.fs.rm(f"{zarr}/red/c/0/0")
    assert not {*before} & {None, *identities()}
    assert {*tilestream.info(folder)["bands"]} == {"red", "nir"}


def test_what_is_missing_is_bad_input_and_an_outage_is_not(server):
    for name in ("a.tif", "a.zarr", "a", "a_MTL.txt", "a.tar", "a.nc", "a.SEN3"):
        server.heal()
        with pytest.raises(InputError, match="does not exist|is missing"):
            tilestream.info(f"{server.url}/{name}")
        server.fail(status=503)
        with pytest.raises(TilestreamError, match=f"cannot fetch {server.url}/{name}") as caught:
            tilestream.info(f"{server.url}/{name}")
        assert not isinstance(caught.value, InputError)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("where", "layout"),
    [("bucket", {"shards": (128, 128)}), ("bucket", {}), ("web", {"zarr_format": 2})],
)
def test_a_failing_request_is_not_an_absent_chunk(request, tmp_path, where, layout):
    server = request.getfixturevalue(where)
    path = store(landsat()[["red"]], tmp_path / "s.zarr", **layout)
    (path / "red" / ("0.1" if "zarr_format" in layout else "c/0/1")).unlink()
    band = raster(f"{server.upload(path)}/red")
    np.testing.assert_array_equal(whole(band), whole(raster(path / "red")))
    assert np.isnan(whole(band)[50]).any()
    for status in (500, 403):
        server.heal()
        server.fail(path="red/(c/0/0|0.0)", status=status)
        with pytest.raises(TilestreamError, match="cannot fetch .*s.zarr/red") as caught:
            whole(band)
        assert not isinstance(caught.value, InputError)


def test_a_vanished_bucket_is_not_an_absent_chunk(bucket, tmp_path):
    band = raster(bucket.upload(store(landsat((4, 4))[["red"]], tmp_path / "s.zarr")) + "/red")
    bucket.fs.rm(bucket.url, recursive=True)
    with pytest.raises(InputError, match="nor does its bucket"):
        whole(band)


def test_a_brief_failure_is_retried_and_a_lasting_one_hides_credentials(web, tmp_path):
    path, secret = geotiff(tmp_path / "a.tif", COUNTS[0]), "hunter2"
    band = raster(web.upload(path).replace("//", f"//me:{secret}@") + f"?sig={secret}%2F")
    assert band.raster.name == f"{web.url}/a.tif" and web.requests[-1].path.endswith("2%2F")
    web.fail(1, status=DROP)
    web.fail(1, status=503)
    np.testing.assert_array_equal(whole(band), COUNTS[0])
    for status in (DROP, 500):
        web.heal()
        web.fail(status=status)
        with pytest.raises(TilestreamError, match=f"cannot fetch {web.url}/a.tif") as caught:
            whole(band)
        assert secret not in "".join(traceback.format_exception(caught.value))


def test_other_file_systems_and_chains_open(tmp_path):
    store(landsat(), tmp_path / "s.zarr")
    archive = shutil.make_archive(tmp_path / "s", "zip", tmp_path, "s.zarr")
    memory, root = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    memory.put_file(archive, f"{root}/s.zip")
    memory.put_file(geotiff(tmp_path / "a.tif", COUNTS[0]), f"{root}/a/red.tif")
    red = open_scene(f"zip://s.zarr::{root}/s.zip", ExitStack()).bands["red"]
    np.testing.assert_array_equal(whole(red), whole(raster(tmp_path / "s.zarr/red")))
    np.testing.assert_array_equal(
        whole(open_scene(f"{root}/a", ExitStack()).bands["red"]), COUNTS[0]
    )


def test_a_run_reads_a_scene_and_an_input_from_object_storage(bucket, tmp_path):
    source = landsat()
    red = geotiff(tmp_path / "red.tif", source.red.values, nodata=0)
    url = bucket.upload(store(source.drop_vars("red"), tmp_path / "scene"))
    bands = {"red": f"{bucket.upload(red)},scale=2e-5,offset=-0.1"}
    product = tilestream.compute(url, bands=bands, settings=VAPOUR)
    xr.testing.assert_equal(product, tilestream.compute(source, settings=VAPOUR))
    assert "dummy" not in str(product.attrs)
