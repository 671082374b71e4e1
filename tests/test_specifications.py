"""What the specifications allow others to do, and require of us."""

import json
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from pyproj import CRS, Transformer

from tests.server.sources.stac_api import item, stac_api
from tests.servers import s3
from tilestream.device import discovery
from tilestream.io.readers.stac.item import bands_of_asset, parse
from tilestream.io.storage.destination import Destination
from tilestream.io.storage.lease import Lease
from tilestream.io.writers.xarray_dataset import group_of
from tilestream.kernels.declarations import Output
from tilestream.model.errors import BusyError, InputError
from tilestream.server.sources.stac_pages import StacApi

UTM_30 = {
    "geographic_crs_name": "WGS 84",
    "horizontal_datum_name": "World Geodetic System 1984",
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": -3.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
    "false_northing": 0.0,
}
HEIGHT = 35786023.0
GOES = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": HEIGHT,
    "crs_wkt": CRS(f"+proj=geos +h={HEIGHT} +lon_0=-75 +sweep=x +datum=WGS84").to_wkt(),
}


@pytest.mark.parametrize(
    ("version", "compiler", "usable"),
    [("1.1 Mesa", 1, False), ("1.2 ", 0, False), ("1.2 ", 1, True), ("3.0 CUDA", 1, True)],
)
def test_a_device_needs_opencl_1_2_and_a_compiler(version, compiler, usable):
    handle = SimpleNamespace(version=f"OpenCL {version}", available=1, compiler_available=compiler)
    assert discovery._is_usable(handle) == usable


def first_centre(x, y, mapping):
    """The longitude and latitude of the first pixel. `x` and `y` are values with attributes."""
    band = ("y", "x"), np.ones((2, 2)), {"grid_mapping": "crs"}
    data = xr.Dataset({"a": band, "crs": ((), 0, mapping)}, {"x": ("x", *x), "y": ("y", *y)})
    grid = group_of(data).band("a").grid
    a, _, c, _, e, f = grid.transform
    return Transformer.from_crs(grid.crs, 4326, always_xy=True).transform(c + a / 2, f + e / 2)


def test_coordinates_and_the_false_origin_may_be_in_kilometres():
    km = {"units": "km"}
    found = first_centre(([600, 601], km), ([4400, 4399], km), UTM_30 | {"false_easting": 500.0})
    expected = Transformer.from_crs(32630, 4326, always_xy=True).transform(600e3, 4400e3)
    assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("converted", [1.0, HEIGHT])
def test_geostationary_coordinates_are_packed_scan_angles(converted):
    x, y = (
        ([0, 1], {"units": "rad", "scale_factor": step * converted, "add_offset": at * converted})
        for step, at in ((5.6e-5, -0.024052), (-5.6e-5, 0.095340))
    )
    # The worked example of navigation in the GOES-R Product User's Guide.
    assert first_centre(x, y, GOES) == pytest.approx((-84.690932, 33.846162), abs=1e-5)


@pytest.mark.parametrize("units", [("degrees_east", "degrees_north"), ("degreeE", "degree_N")])
def test_units_alone_tell_longitude_from_latitude_and_bounds_are_not_images(units):
    east, north = ({"units": name} for name in units)
    data = xr.Dataset(
        {"a": (("i", "j"), np.ones((3, 2))), "edges": (("i", "side"), np.ones((3, 2)))},
        {"i": ("i", [10.5, 11.5, 12.5], east | {"bounds": "edges"}), "j": ("j", [4.5, 3.5], north)},
    )
    group = group_of(data)
    grid = group.band("a").grid
    assert group.images == ["a"]
    assert grid.crs and (grid.shape, grid.transform) == ((2, 3), (1, 0, 10, 0, -1, 5))


def test_a_class_is_one_word_of_flag_meanings():
    with pytest.raises(InputError, match="one word"):
        Output("cover", classes=("water", "bare soil"))


def test_an_items_properties_are_defaults_for_its_assets():
    content = item("a", nodata=0, unit="K", **{"raster:scale": 0.02})
    content["assets"] = {"a": {"href": "a.tif"}, "b": {"href": "b.tif", "raster:scale": 1}}
    parsed = parse(json.dumps(content), "it")
    bands = [source.fields for key in "ab" for source in bands_of_asset(parsed, key)]
    assert [(b.scale, b.nodata, b.unit) for b in bands] == [(0.02, 0, "K"), (1, 0, "K")]


def searched(url):
    with closing(StacApi(url)) as api:
        return [found["id"] for found, _ in api.items({"collections": ["scenes"]})]


def test_a_search_endpoint_need_not_take_post():
    with stac_api(map(item, "abc"), "GET") as api:
        assert searched(f"{api.url}/search") == [*"abc"]


def test_a_header_of_the_next_page_may_have_several_values():
    def edit(page):
        return page | {"links": [x | {"headers": {"After": ["a", "b"]}} for x in page["links"]]}

    with stac_api(map(item, "abc")) as api:
        api.edit = edit
        assert searched(api.url) == [*"abc"]


@pytest.fixture(scope="module")
def bucket():
    with s3() as found:
        yield found


def test_brackets_in_a_key_are_no_pattern(bucket):
    ours, other = (f"{bucket.url}/{name}.zarr/lst/c/0/0" for name in ("a[1]", "a1"))
    for key in (ours, other):
        bucket.fs.pipe_file(key, b"old")
    place = Destination(f"{bucket.url}/a[1].zarr")
    place.clear(place.final)
    assert bucket.fs.exists(other) and not bucket.fs.exists(ours)


def test_a_chunk_that_cannot_be_deleted_is_an_error(bucket, monkeypatch):
    async def nothing_deleted(*args, **options):  # a 200 whose body has an error for each key
        return []

    bucket.fs.pipe_file(f"{bucket.url}/kept.zarr/lst/c/0/0", b"old")
    place = Destination(f"{bucket.url}/kept.zarr")
    monkeypatch.setattr(place.fs, "_bulk_delete", nothing_deleted)
    bucket.fail(1, method="DELETE", status=403)
    with pytest.raises(PermissionError):
        place.clear(place.final)


def test_a_folder_made_in_a_console_is_empty(bucket):
    bucket.fs.call_s3("put_object", Bucket=bucket.url.removeprefix("s3://"), Key="made.zarr/")
    place = Destination(f"{bucket.url}/made.zarr")
    assert place.existing_provenance() is None and place.own_chunks(place.final) == {}


@pytest.mark.parametrize("status", [409, 412])
def test_losing_the_race_for_a_lease_means_busy(bucket, status):
    bucket.fail(1, method="PUT", path="lock", status=status)
    with pytest.raises(BusyError):
        Lease(bucket.fs, f"{bucket.url}/raced.lock", "it").take()
