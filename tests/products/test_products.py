import json

import fsspec
import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from PIL import Image

import tilestream
from tests.scenes import VAPOUR, files, landsat, scene, store
from tilestream import InputError

TRANSFORM = (30, 0, 400000, 0, -30, 5600000)


@pytest.fixture
def source(tmp_path):
    return store(landsat(), tmp_path / "scene.zarr")


def run(source, output, **options):
    return tilestream.run(source, output, **{"settings": VAPOUR, **options})


@pytest.mark.parametrize("dtype", ["packed", "float32"])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_xarray_and_rioxarray_see_units_place_and_no_data(source, tmp_path, zarr_format, dtype):
    run(source, tmp_path / "out.zarr", zarr_format=zarr_format, dtype=dtype)
    product, exact = (
        xr.open_zarr(tmp_path / "out.zarr"),
        tilestream.compute(source, settings=VAPOUR),
    )
    for name, step, units in (("lst", 0.02, "K"), ("ndvi", 1e-4, "1"), ("emissivity", 1e-4, "1")):
        variable = product[name]
        assert (variable.rio.crs.to_epsg(), variable.rio.transform()[:6]) == (32633, TRANSFORM)
        assert variable.attrs["units"] == units and np.isnan(variable[0, 0])
        np.testing.assert_allclose(
            variable, exact[name], atol=0.502 * step * (dtype == "packed"), rtol=0
        )
    assert product.quality.dtype == "u2"
    np.testing.assert_array_equal(product.quality, exact.quality)


def test_gdal_opens_version_2(source, tmp_path):
    product = run(source, tmp_path / "out.zarr", zarr_format=2).open()
    with rasterio.open(f'ZARR:"{tmp_path / "out.zarr"}":/lst') as file:
        assert (file.crs.to_epsg(), file.transform[:6], file.nodata) == (32633, TRANSFORM, -32768)
        np.testing.assert_allclose(
            file.read(1, masked=True).astype("f8").filled(np.nan) * file.scales[0], product.lst
        )


@pytest.mark.parametrize("dtype", ["packed", "float32"])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_chunk_of_zeros_and_a_chunk_of_nothing_differ(tmp_path, zarr_format, dtype):
    band = [[0.2] * 1024 + [np.nan] * 1024]
    options = {"outputs": "ndvi,quality", "zarr_format": zarr_format, "dtype": dtype}
    product = run(scene(red=band, nir=band), tmp_path / "out.zarr", **options).open()
    assert (product.ndvi[0, :1024] == 0).all() and np.isnan(product.ndvi[0, 1024:]).all()
    assert (product.quality[0, :1024] == 0).all() and (product.quality[0, 1024:] == 1).all()
    assert len([key for key in files(tmp_path / "out.zarr/ndvi") if key[-1].isdigit()]) == 1


def test_the_attributes_are_enough_to_make_the_product_again(source, tmp_path):
    made = run(source, tmp_path / "a.zarr", settings={"water_vapour": 1.3, "ndvi_soil": 0.1}).open()
    about = json.loads(json.dumps(made.attrs["tilestream"]))
    assert {"kernel": "split_window", "version": 1}.items() <= about["steps"][-1].items()
    assert about["inputs"]["red"]["source"] == str(source / "red")
    recipe = tilestream.model.recipe.Recipe(**about["recipe"])
    run(source, tmp_path / "b.zarr", recipe=recipe, settings=about["constants"] | about["choices"])
    assert files(tmp_path / "a.zarr") == files(tmp_path / "b.zarr")


def test_the_same_run_is_up_to_date_and_another_needs_overwrite(source, tmp_path):
    out = tmp_path / "out.zarr"
    assert [run(source, out).up_to_date for _ in range(2)] == [False, True]
    before = files(out)
    for change in ({"settings": {"water_vapour": 1}}, {"zarr_format": 2}, {"dtype": "float32"}):
        with pytest.raises(InputError, match="--overwrite"):
            run(source, out, **change)
    store(landsat(seed=1), source)
    with pytest.raises(InputError, match="--overwrite"):
        run(source, out)
    assert files(out) == before
    run(source, out, overwrite=True, outputs="ndvi")
    assert sorted(p.name for p in out.iterdir()) == ["ndvi", "spatial_ref", "x", "y", "zarr.json"]


@pytest.mark.parametrize("theirs", ["out.zarr", "out.zarr/notes.txt", "out.zarr.partial/notes.txt"])
def test_what_others_wrote_is_never_overwritten(source, tmp_path, theirs):
    (tmp_path / theirs).parent.mkdir(exist_ok=True)
    (tmp_path / theirs).write_text("mine")
    with pytest.raises(InputError):
        run(source, tmp_path / "out.zarr", overwrite=True)
    assert (tmp_path / theirs).read_text() == "mine"


def test_neither_an_input_nor_an_addition_to_a_product_is_overwritten(source, tmp_path):
    ingested = tilestream.ingest(source, tmp_path / "in.zarr").location
    with pytest.raises(InputError, match="holds an input"):
        run(ingested, ingested, overwrite=True)
    (tmp_path / "in.zarr/notes.txt").write_text("mine")
    with pytest.raises(InputError, match="notes.txt, which tilestream did not write"):
        run(source, ingested, overwrite=True)


def test_a_second_writer_is_refused(source, tmp_path):
    def meanwhile(progress):
        with pytest.raises(InputError, match="another run is writing"):
            run(source, tmp_path / "out.zarr")

    assert run(source, tmp_path / "out.zarr", progress=meanwhile).stats.tiles == 1


def test_a_url_is_written_and_replaced(source, tmp_path):
    url, fs = f"memory://{tmp_path.name}/out.zarr", fsspec.filesystem("memory")
    run(source, url, outputs="lst,pv")
    assert run(source, url, outputs="lst,pv").up_to_date
    run(source, url, overwrite=True, outputs="lst")
    run(source, tmp_path / "out.zarr", outputs="lst")
    written = {key.partition("out.zarr/")[2]: fs.cat(key) for key in fs.find(tmp_path.name)}
    assert written == files(tmp_path / "out.zarr")


def test_export_to_a_cloud_optimised_geotiff(tmp_path):
    product = run(landsat((1100, 600)), tmp_path / "out.zarr")
    with rasterio.open(tilestream.export(product.location, tmp_path / "lst.tif")) as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and file.overviews(1)
        assert (file.crs.to_epsg(), file.transform[:6], file.units) == (32633, TRANSFORM, ("K",))
        values = file.read(1, masked=True).astype("f8").filled(np.nan) * file.scales[0]
    np.testing.assert_allclose(values, product.open().lst)


def test_a_picture_is_north_up_in_the_colours_asked_for(tmp_path):
    halves = (
        scene(red=[[0.1], [0.3]], nir=[[0.3], [0.1]])
        .isel(y=[1, 0])
        .reindex(x=[15.0, 45.0], method="nearest")
    )
    product = tilestream.compute(halves, outputs="ndvi")
    path = tilestream.export(product, tmp_path / "a.png", limits=(-0.5, 0.5), colormap="bwr")
    with Image.open(path) as picture:
        top, bottom = (
            picture.getpixel((picture.width // 2, picture.height * n // 4)) for n in (1, 3)
        )
    assert (top[:3], bottom[:3]) == ((255, 0, 0), (0, 0, 255))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_export_replaces_only_its_own_files_and_only_on_request(source, tmp_path, name):
    product, path = run(source, tmp_path / "out.zarr").location, tmp_path / name
    tilestream.export(product, path, variable="quality")
    with pytest.raises(InputError, match="--overwrite"):
        tilestream.export(product, path)
    tilestream.export(product, path, overwrite=True)
    path.write_text("mine")
    with pytest.raises(InputError, match="is not tilestream's"):
        tilestream.export(product, path, overwrite=True)


def test_a_file_deep_in_a_product_is_not_lost(source, tmp_path):
    out = tmp_path / "out.zarr"
    run(source, out)
    with pytest.raises(InputError, match="inside the store"):
        tilestream.export(out, out / "lst.tif")
    (out / "lst/notes.txt").write_text("mine")
    with pytest.raises(InputError, match="lst/notes.txt, which tilestream did not write"):
        run(source, out, overwrite=True)


def test_a_damaged_product_is_not_up_to_date(source, tmp_path):
    run(source, tmp_path / "out.zarr")
    (tmp_path / "out.zarr/ndvi/c/0/0").unlink()
    with pytest.raises(InputError, match="lost or changed chunks"):
        run(source, tmp_path / "out.zarr")
