"""The real Colombia scene as odc-stac and stackstac return it, in memory and saved."""

import warnings
from datetime import datetime

import numpy as np
import pytest
import rasterio

import tilestream
from tilestream import InputError

# The libraries' own notices, and zarr-python's about the texts that they store.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

COLOMBIA = "LC08_L2SP_008059_20191201_20200825_02_T1"
# As Earth Search lists them: the file, and its scale, offset and no-data.
FINISHED = {
    "red": ("SR_B4", 2.75e-5, -0.2, 0),
    "nir08": ("SR_B5", 2.75e-5, -0.2, 0),
    "lwir11": ("ST_B10", 0.00341802, 149.0, 0),
    "qa_pixel": ("QA_PIXEL", 1, 0, 1),
}
LAYERS = {
    "trad": ("ST_TRAD", 1e-3, 0, -9999),
    "urad": ("ST_URAD", 1e-3, 0, -9999),
    "drad": ("ST_DRAD", 1e-3, 0, -9999),
    "atran": ("ST_ATRAN", 1e-4, 0, -9999),
    "emis": ("ST_EMIS", 1e-4, 0, -9999),
}


@pytest.fixture(scope="module")
def folder(data):
    return data / "landsat-c2-l2" / COLOMBIA


def item_of(folder, assets, day=1):
    """An item whose assets are the local files."""
    import pystac

    with rasterio.open(folder / f"{COLOMBIA}_SR_B4.TIF") as file:
        place = {"proj:shape": list(file.shape), "proj:transform": list(file.transform)[:6]}
    item = pystac.Item(
        COLOMBIA,
        geometry=None,
        bbox=None,
        datetime=datetime(2019, 12, day, 15, 13, 51),
        properties={
            "platform": "landsat-8",
            "proj:epsg": 32618,
            "proj:code": "EPSG:32618",
            **place,
        },
        stac_extensions=[
            "https://stac-extensions.github.io/projection/v2.0.0/schema.json",
            "https://stac-extensions.github.io/raster/v1.1.0/schema.json",
        ],
    )
    for key, (name, scale, offset, nodata) in assets.items():
        dtype = "int16" if nodata < 0 else "uint16"
        band = {"scale": scale, "offset": offset, "nodata": nodata, "data_type": dtype}
        path = str(folder / f"{COLOMBIA}_{name}.TIF")
        fields = {"raster:bands": [band]}
        asset = pystac.Asset(path, None, None, pystac.MediaType.COG, ["data"], fields)
        item.add_asset(key, asset)
    return item


def by_odc(*items):
    import odc.stac

    return odc.stac.load(items)


def by_stackstac(*items, **options):
    import stackstac

    dicts = [item.to_dict(include_self_link=False, transform_hrefs=False) for item in items]
    return stackstac.stack(dicts, snap_bounds=False, **options)


def saved(data, path):
    """Save what a loader gave, less the attribute that no format can hold."""
    data = data.drop_vars(["proj:shape", "proj:transform", "raster:bands"], errors="ignore")
    if data.attrs.pop("spec", None):
        data.attrs["transform"] = list(data.attrs["transform"])
    if path.suffix == ".nc":
        data.to_netcdf(path)
    else:
        data.to_zarr(path)
    return path


def computed(scene, **options):
    with warnings.catch_warnings(action="ignore"):
        return tilestream.compute(scene, outputs="ndvi,lst", **options)


def assert_same(found, expected):
    np.testing.assert_allclose(found.x, expected.x, atol=0.01, rtol=0)
    np.testing.assert_allclose(found.y, expected.y, atol=0.01, rtol=0)
    np.testing.assert_allclose(found.ndvi, expected.ndvi, atol=1.1e-4, rtol=0)
    np.testing.assert_allclose(found.lst, expected.lst, atol=0.011, rtol=0)


@pytest.fixture(scope="module")
def finished(folder):
    return computed(folder, bands={"lst": "ST_B10"})


@pytest.mark.parametrize("suffix", [None, ".zarr", ".nc"])
@pytest.mark.parametrize(
    "load",
    [by_odc, by_stackstac, lambda item: by_stackstac(item, rescale=False)],
    ids=["odc", "stackstac", "stackstac-counts"],
)
def test_a_loader_gives_the_values_of_the_download(folder, finished, tmp_path, load, suffix):
    scene = load(item_of(folder, FINISHED))
    if suffix:
        scene = saved(scene, tmp_path / f"scene{suffix}")
    assert_same(computed(scene), finished)
    assert tilestream.info(scene)["datetime"] == "2019-12-01T15:13:51Z"


@pytest.mark.parametrize("rescale", [True, False])
def test_the_layers_of_a_known_platform_give_the_temperature_of_the_download(folder, rescale):
    scene = by_stackstac(item_of(folder, FINISHED | LAYERS), rescale=rescale)
    assert_same(computed(scene), computed(folder))


def test_the_layers_give_the_finished_temperature_until_the_sensor_is_named(folder, finished):
    scene = by_odc(item_of(folder, FINISHED | LAYERS))
    assert_same(computed(scene, sensor="landsat-8"), computed(folder))
    assert_same(computed(scene), finished)


@pytest.mark.parametrize("xy_coords", ["topleft", "center"])
def test_a_crop_of_a_stack_stays_in_its_place(folder, finished, xy_coords):
    crop = {"x": slice(101, 300), "y": slice(50, 251)}
    scene = by_stackstac(item_of(folder, FINISHED), xy_coords=xy_coords).isel(crop)
    about = tilestream.info(scene)
    assert (about["id"], about["sensor"]) == (COLOMBIA, "landsat-8")
    assert_same(computed(scene), finished.isel(crop))
    assert_same(computed(scene.to_dataset("band")), finished.isel(crop))


@pytest.mark.parametrize("load", [by_odc, by_stackstac])
def test_several_times_are_refused_with_advice_that_works(folder, finished, load):
    scene = load(item_of(folder, FINISHED), item_of(folder, FINISHED, day=17))
    with pytest.raises(InputError, match=r"2 steps along time; select one.*\.isel\(time=0\)"):
        computed(scene)
    assert_same(computed(scene.isel(time=0)), finished)


def test_a_stack_that_lost_its_attributes_is_placed_with_a_warning(folder):
    import stackstac

    item = item_of(folder, FINISHED).to_dict(include_self_link=False, transform_hrefs=False)
    stack = stackstac.stack([item], resolution=900)
    about = tilestream.info(stack.drop_attrs())
    assert about["bands"]["red"]["transform"] == list(stack.transform)[:6]
    assert about["bands"]["red"]["crs"] == "EPSG:32618"
    assert "taken as the corners" in " ".join(about["warnings"])
