"""A scene is drawn through a known distortion, and must come back from its control points."""

import numpy as np
import pytest

import tilestream
from tests.scenes import CLEAR, CLOUD, command, flagged, image, scene, store
from tilestream import InputError

WEST, NORTH, SHAPE = 400000, 5600000, (120, 150)


def height(x, y):
    return 1500 + 1200 * np.sin((x - WEST) / 1100) * np.cos((y - NORTH) / 900)


def pattern(x, y):
    return 0.3 + 0.1 * np.sin((x - WEST) / 150) + 0.1 * np.cos((y - NORTH) / 170)


def seen_at(x, y, relief=1):
    """Column and row."""
    east, south, z = (x - WEST) / 30, (NORTH - y) / 30, relief * height(x, y)
    return 4 + 0.99 * east + 0.05 * south + z * (
        1e-3 + 1e-5 * east
    ), -3 - 0.05 * east + south + 4e-4 * z


def distorted(relief=1):
    rows, cols = np.mgrid[: SHAPE[0], : SHAPE[1]] + 0.5
    x, y = WEST + 30 * cols, NORTH - 30 * rows
    for _ in range(60):
        col, row = seen_at(x, y, relief)
        x, y = x + 30 * (cols - col), y - 30 * (rows - row)
    cloudy = np.hypot(x - WEST - 2000, y - NORTH + 2000) < 300
    qa = image(np.where(cloudy, CLOUD, CLEAR).astype("u2"), flag_scheme="landsat-c2")
    return scene(red=pattern(x, y), qa=qa)


def points(path, count=12, relief=1, off=0.0, header="id,column,row,x,y"):
    random = np.random.default_rng(0)
    x, y = WEST + random.uniform(300, 3800, count), NORTH - random.uniform(500, 3300, count)
    col, row = seen_at(x, y, relief)
    col[0] += off
    lines = (f"p{n},{col[n]:.4f},{row[n]:.4f},{x[n]:.3f},{y[n]:.3f}" for n in range(count))
    path.write_text("\n".join([header, *lines]))
    return path


@pytest.fixture(scope="module")
def dem():
    rows, cols = np.mgrid[:260, :300] + 0.5
    west, north = WEST - 700, NORTH + 700
    return image(
        height(west + 20 * cols, north - 20 * rows),
        west=west,
        north=north,
        pixel=(20, -20),
        units="m",
    )


def rectified(source, tile=None, **settings):
    options = {"recipe": "landsat-standard", "outputs": "toa_red,quality", "tile": tile}
    return tilestream.compute(source, settings=settings, **options)


def test_rotation_and_relief_are_undone_in_the_bands_and_in_qa(tmp_path, dem):
    source, settings = distorted(), {"control_points": points(tmp_path / "p.csv"), "dem": dem}
    got = rectified(source, **settings)
    x, y = np.meshgrid(got.x, got.y)
    assert x[0, 1] - x[0, 0] == 25 and got.attrs["tilestream"]["control_points"]["rms"] < 1e-3
    col, row = seen_at(x, y)
    inside = (abs(col - SHAPE[1] / 2) < SHAPE[1] / 2 - 2) & (
        abs(row - SHAPE[0] / 2) < SHAPE[0] / 2 - 2
    )
    from_cloud = np.hypot(x - WEST - 2000, y - NORTH + 2000)
    clear = inside & (from_cloud > 330)
    np.testing.assert_allclose(got.toa_red.values[clear], pattern(x, y)[clear], atol=1e-4)
    assert flagged(got, "cloud")[from_cloud < 270].all()
    assert flagged(got, "fill")[(col < -0.1) | (row > SHAPE[0] + 0.1)].all()
    assert rectified(source, 40, **settings).equals(got)


@pytest.mark.slow
def test_without_a_dem_the_fit_is_affine_and_residuals_are_reported(tmp_path):
    path, csv = store(distorted(0), tmp_path / "scene.zarr"), points(tmp_path / "p.csv", 12, 0, 3)
    settings = {"control_points": csv, "resampling": "nearest", "resolution": 30}
    made = tilestream.run(path, tmp_path / "out.zarr", outputs="red", settings=settings)
    assert any("relief is not corrected" in text for text in made.warnings)
    assert any("p0 is 2." in text for text in made.warnings)
    table = np.loadtxt(csv, delimiter=",", skiprows=1, usecols=(1, 3, 4))
    terms = np.c_[np.ones(12), table[:, 1:] - table[:, 1:].mean(axis=0)]
    expected = terms @ np.linalg.lstsq(terms, table[:, 0])[0] - table[:, 0]
    found = tilestream.info(made.location)["provenance"]["control_points"]["residuals"]
    np.testing.assert_allclose([each["column"] for each in found], expected, atol=1e-4)
    assert f"p0: {expected[0]:+.2f} columns" in command("info", made.location).stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 2}, "at least 3"),
        ({"header": "id,row,column,x,y"}, "outside the scene|mirrors"),
        ({"header": "id,column,row,y,x"}, "mirrors the scene"),
        ({"header": "id,column,row,lon,lat"}, "no header with the columns column, row, x, y"),
    ],
)
def test_bad_points_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        rectified(scene(red=np.zeros(SHAPE)), control_points=points(tmp_path / "p.csv", **options))


def test_points_in_a_line_are_refused(tmp_path):
    (tmp_path / "p.csv").write_text(
        "col;row;x;y\n" + "".join(f"{n};{n};{30 * n},5;{-30 * n}\n" for n in (1, 5, 9))
    )
    with pytest.raises(InputError, match="lie in a line"):
        rectified(scene(red=np.zeros(SHAPE)), control_points=tmp_path / "p.csv")
