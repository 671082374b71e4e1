"""Scenes of one pass repeat a measurement where they overlap, so they count once there."""

import numpy as np
import pytest
import xarray as xr

import tilestream
from tests.mosaics.made import UTM, plain, read
from tests.scenes import image, store

NAN = np.nan


def scene(folder, name, when, u, v, col=0, **about):
    place = {"west": 399990 + 30 * col, "north": 5600010}
    bands = {key: image(np.array([row] * 2, "f4"), **place) for key, row in (("u", u), ("v", v))}
    about |= {"sensor": "landsat-8", "datetime": f"2020-06-{when}Z", "id": name}
    return store(xr.Dataset(bands, attrs=about), folder / f"{name}.zarr")


def composite(scenes, out, **options):
    plain(scenes, out, outputs="u,v", reduce="mean,latest", **UTM, **options)
    return {name: values.values[0, 0] for name, values in read(out).items() if values.ndim == 3}


@pytest.mark.parametrize("options", [{}, {"observations": "drop", "tile": 8}], ids=str)
def test_the_first_scene_with_the_most_outputs_supplies_all_of_them(tmp_path, out, options):
    second = [2, 2, NAN, NAN, 2, 2], [20, 20, 20, NAN, 20, 20]
    first = [1, 1, 1, 1, NAN], [10, NAN, NAN, NAN, NAN]
    scenes = [
        scene(tmp_path, "second", "01T10:00:20", *second, overpass="p"),
        scene(tmp_path, "first", "01T10:00:00", *first, overpass="p"),
    ]
    got = composite(scenes, out, **options)
    np.testing.assert_array_equal(got["u_mean"], [1, 2, 1, 1, 2, 2])
    np.testing.assert_array_equal(got["v_mean"], [10, 20, NAN, NAN, 20, 20])
    np.testing.assert_array_equal(got["count"], [1] * 6)
    np.testing.assert_array_equal(got["v_count"], [1, 1, 0, 0, 1, 1])


def test_the_scene_that_supplies_a_pixel_also_gives_its_time(tmp_path, out):
    scenes = [
        scene(tmp_path, "first", "01T10:00:00", [1, NAN], [1, NAN], overpass="p"),
        scene(tmp_path, "between", "01T10:00:10", [5, 5], [5, 5]),
        scene(tmp_path, "second", "01T10:00:20", [2, 2], [2, 2], overpass="p"),
    ]
    got = composite(scenes, out)
    np.testing.assert_array_equal([got["u_latest"], got["u_mean"]], [[5, 2], [3, 3.5]])


def test_landsat_rows_merge_by_their_ids_and_other_paths_and_days_stand_alone(tmp_path, out):
    def landsat(place, day, value, col):
        name = f"LC08_L1TP_{place}_202006{day}_20200912_02_T1"
        return scene(tmp_path, name, f"{day}T10:00:{place[-2:]}", [value] * 4, [0] * 4, col)

    rows = [
        landsat("193024", "03", 1, 0),
        landsat("193025", "03", 2, 2),
        landsat("193026", "03", 3, 3),
    ]
    others = [landsat("194024", "03", 7, 0), landsat("193024", "19", 10, 0)]
    got = composite([*rows, *others], out)
    np.testing.assert_array_equal(got["count"], [3, 3, 3, 3, 1, 1, 1])
    np.testing.assert_array_equal(got["u_mean"], [6, 6, 6, 6, 2, 2, 3])
    tilestream.mosaic([], out, remove=rows[0])
    np.testing.assert_allclose(read(out).u_mean[0, 0], [8.5, 8.5, 19 / 3, 19 / 3, 2, 2, 3], 1e-6)
