import shutil
import threading
from contextlib import ExitStack
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec

import tilestream
from tests.scenes import VAPOUR, files, flagged, image, landsat, scene, store
from tilestream import InputError
from tilestream.io.readers.rasters.open_raster import open_raster
from tilestream.model.grid import Window

LAYOUTS = {
    "zstd": {},
    "blosc": {"compressors": BloscCodec(cname="lz4")},
    "plain": {"compressors": None},
    "odd": {"chunks": (7, 33)},
    "one chunk": {"chunks": (200, 200)},
    "shards": {"chunks": (16, 16), "shards": (64, 32)},
    "gzip": {"compressors": [GzipCodec(), Crc32cCodec()]},
    "big-endian": {"serializer": BytesCodec(endian="big")},
    "transposed": {"filters": [TransposeCodec(order=(1, 0))]},
    "dotted keys": {"chunk_key_encoding": {"name": "default", "separator": "."}},
    "v2": {"zarr_format": 2, "compressors": numcodecs.Blosc()},
    "v2 fortran": {"zarr_format": 2, "order": "F"},
    "v2 filter": {"zarr_format": 2, "filters": [numcodecs.Delta("u2")]},
}


def compute(source):
    return tilestream.compute(source, settings=VAPOUR, tile=64)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_product(tmp_path, layout):
    path = store(landsat(), tmp_path / "scene.zarr", **LAYOUTS[layout])
    xr.testing.assert_equal(compute(path), compute(landsat()))


@pytest.mark.slow
@given(st.sampled_from(sorted(LAYOUTS)), st.tuples(*[st.integers(0, 89)] * 4))
def test_any_window_is_what_zarr_python_reads(tmp_path_factory, layout, box):
    path = tmp_path_factory.getbasetemp() / f"windows-{layout}.zarr"
    if not path.exists():
        store(landsat()[["red"]], path, **LAYOUTS[layout])
    window = Window(box[0], box[1], box[2] + 1, box[3] + 1).overlap(Window(0, 0, 90, 140))
    got = np.empty(window.shape, "u2")
    open_raster("red", path, ExitStack()).raster.read(window, got)
    np.testing.assert_array_equal(got, zarr.open_array(path / "red", mode="r")[window.slices])


def test_a_zip_opens_with_the_store_one_folder_down(tmp_path):
    store(landsat(), tmp_path / "scene.zarr")
    archive = shutil.make_archive(tmp_path / "a.zarr", "zip", tmp_path, "scene.zarr")
    xr.testing.assert_equal(compute(archive), compute(landsat()))


def test_a_store_opens_over_http_and_its_password_is_not_recorded(tmp_path):
    tilestream.ingest(landsat(), tmp_path / "scene.zarr")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            product = compute(f"http://me:hunter2@127.0.0.1:{server.server_port}/scene.zarr")
        finally:
            server.shutdown()
    xr.testing.assert_equal(product, compute(landsat()))
    assert "hunter2" not in str(product.attrs)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_what_xarray_writes_and_decodes_is_read_alike(tmp_path, zarr_format):
    turned = xr.decode_cf(landsat()).expand_dims(time=1).transpose("x", "time", "y")
    turned.to_zarr(tmp_path / "s.zarr", zarr_format=zarr_format, consolidated=False)
    expected = compute(landsat())
    xr.testing.assert_equal(compute(tmp_path / "s.zarr"), expected)
    lazy = xr.open_zarr(tmp_path / "s.zarr", consolidated=False)
    steady = abs(expected.ndvi - 0.2) > 1e-6
    xr.testing.assert_allclose(compute(lazy).where(steady), expected.where(steady), atol=1e-4)


def test_a_crop_is_placed_by_its_coordinates_not_by_stale_attributes(tmp_path):
    stored = xr.open_zarr(tilestream.ingest(landsat(), tmp_path / "s.zarr").location)
    about = tilestream.info(stored.isel(x=slice(10, None, 2)))["bands"]["red"]
    assert about["transform"] == [60, 0, 400285, 0, -30, 5600000]
    with pytest.raises(InputError, match="not evenly spaced"):
        compute(stored.isel(x=[0, 1, 5]))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_unwritten_chunk_is_no_data(tmp_path, zarr_format):
    counts = image(np.full((2, 4), 300, "u2"), scale_factor=1e-3)
    source = scene(red=counts, nir=counts)
    path = store(source, tmp_path / "s.zarr", (2, 2), zarr_format, fill_value=0)
    (path / "red" / ("0.1" if zarr_format == 2 else "c/0/1")).unlink()
    product = tilestream.compute(path, outputs="ndvi,quality")
    np.testing.assert_array_equal(product.ndvi[0], [0, 0, np.nan, np.nan])
    assert list(flagged(product, "missing_input")[0]) == [False, False, True, True]


def test_a_declared_valid_range_holds():
    red = image(np.array([100, 10001, 10000], "i2"), scale_factor=1e-4, valid_range=[0, 10000])
    product = tilestream.compute(scene(red=red, nir=[1, 1, 1]), outputs="ndvi,quality")
    assert list(flagged(product, "out_of_range")[0]) == [False, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["zstd", "blosc", "plain", "gzip", "shards"])
@pytest.mark.parametrize("keep", [0, 0.6])
def test_a_corrupt_chunk_is_named(tmp_path, layout, keep):
    path = store(landsat(), tmp_path / "scene.zarr", **LAYOUTS[layout])
    chunk = path / "nir/c/1/1"
    chunk.write_bytes(chunk.read_bytes()[: int(chunk.stat().st_size * keep)] or b"junk")
    with pytest.raises(InputError, match=r"scene.zarr/nir at row \d+, column \d+ is corrupt"):
        compute(path)


def test_stores_written_by_others(data):
    (sentinel,) = data.glob("zarr/S2A*")
    level = sentinel / "measurements/reflectance/r60m/2"
    product = tilestream.compute(level, outputs="ndvi", bands={"red": "b04", "nir": "b03"})
    red, green = (zarr.open_array(level / name, mode="r")[...] for name in ("b04", "b03"))
    seen = np.isfinite(product.ndvi.values)
    assert seen.mean() > 0.1 and "33N" in product.spatial_ref.attrs["crs_wkt"]
    np.testing.assert_allclose(
        product.ndvi.values[seen], (green - red)[seen] / (green + red)[seen], atol=1e-5
    )

    ice = tilestream.info(data / "zarr/sic_daily_sample.zarr.zip")["bands"]
    assert [band["transform"][4] > 0 for band in ice.values()] == [True]
    assert "12 steps along time" in tilestream.info(data / "zarr/bcsd.zarr")["unusable"]["tas"]


@pytest.mark.parametrize("pattern", ["landsat5-para-dem", "landsat-c2-l2/LE07*"])
def test_an_ingested_scene_gives_the_same_chunks(data, tmp_path, pattern):
    (source,) = data.glob(pattern)
    tilestream.ingest(source, tmp_path / "scene.zarr")
    for name, path in (("a", source), ("b", tmp_path / "scene.zarr")):
        tilestream.run(path, tmp_path / name)
    a, b = ({k: v for k, v in files(tmp_path / n).items() if k != "zarr.json"} for n in "ab")
    assert a == b and "lst/c/0/0" in a
