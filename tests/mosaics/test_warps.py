"""Where a scene's values land, against GDAL and PROJ."""

import numpy as np
import pytest
import shapely
import xarray as xr
from pyproj import Transformer

import tilestream
from tests.mosaics.made import PLAIN, UTM, centres, field, gdal, plain, read
from tests.scenes import image, store, swath

SOURCE = "EPSG:32633", (30, 0, 400000, 0, -30, 5600000)
EUROPE = {"crs": "EPSG:3035", "resolution": 25}
ROWS, COLS = np.mgrid[:150, :170]
SMOOTH = (300 + 10 * np.sin(COLS / 9) * np.cos(ROWS / 13)).astype("f4")
NOISE = np.random.default_rng(0).random(SMOOTH.shape, "f4")


def warped(folder, values, place=None, name="a", **options):
    source = field(folder / f"{name}.zarr", values, **place or {})
    mosaic = read(plain(source, folder / f"{name}-out.zarr", **options).location)
    return mosaic, mosaic.field_mean.values[0]


@pytest.mark.parametrize(
    "grid", [EUROPE, {"crs": 4326, "resolution": 3e-4}, {"crs": 3413, "resolution": 40}]
)
def test_nearest_agrees_with_gdal(tmp_path, grid):
    mosaic, got = warped(tmp_path, NOISE, resampling="nearest", **grid)
    expected = gdal(NOISE, *SOURCE, mosaic, "nearest")
    either = np.isfinite(got) | np.isfinite(expected)
    share = (got == expected)[either].mean()
    assert either.sum() > 10000 and share >= 0.995


@pytest.mark.parametrize("method", ["bilinear", "cubic"])
def test_interpolation_agrees_with_gdal(tmp_path, method):
    values = SMOOTH.copy()
    values[40:60, 50:90] = values[::17, ::19] = np.nan
    mosaic, got = warped(tmp_path, values, resampling=method, **EUROPE)
    expected = gdal(values, *SOURCE, mosaic, method, XSCALE=1, YSCALE=1)
    assert (np.isnan(got) == np.isnan(expected)).mean() > 0.999
    error = np.nanmax(abs(got - expected)) / np.ptp(SMOOTH)
    assert error < 1e-3


def test_average_agrees_with_gdal_on_parallel_grids(tmp_path):
    """GDAL averages over a pixel's bounding box, which is the pixel only if nothing is turned."""
    values = np.where(NOISE < 0.2, np.nan, NOISE)
    bounds = 400010, 5595610, 405010, 5599990 + 20 - 100
    mosaic, got = warped(tmp_path, values, crs=32633, resolution=100, bounds=bounds)
    expected = gdal(values, *SOURCE, mosaic, "average")
    np.testing.assert_allclose(got, expected, atol=1e-4)


def assert_exact_areas(mosaic, got, values, resolution):
    """Against Shapely's intersections of the scene's cells with each pixel on EPSG:3413."""
    rows, cols = np.nonzero(np.isfinite(values))
    west, north = 400000 + 30 * cols, 5600000 - 30 * rows
    cells = shapely.STRtree(shapely.box(west, north - 30, west + 30, north))
    back = Transformer.from_crs(3413, 32633)
    across, down = resolution / 2 * np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])
    compared = 0
    for row, col in np.ndindex(got.shape):
        corners = back.transform(mosaic.x.values[col] + across, mosaic.y.values[row] + down)
        pixel = shapely.Polygon(np.transpose(corners))
        near = cells.query(pixel)
        areas = shapely.area(shapely.intersection(cells.geometries[near], pixel))
        if areas.sum() > min(1000, pixel.area / 10):
            assert abs(got[row, col] - areas @ values[rows, cols][near] / areas.sum()) < 1e-3
            compared += 1
        elif not areas.any():
            assert np.isnan(got[row, col])
    assert compared > got.size / 4


@pytest.mark.slow
@pytest.mark.parametrize(("resolution", "side"), [(25, 24), (100, 24), (450, 90), (1300, 150)])
def test_average_weighs_by_exact_area_on_turned_grids(tmp_path, resolution, side):
    values = np.where(NOISE < 0.2, np.nan, NOISE)[:side, :side]
    mosaic, got = warped(tmp_path, values, crs=3413, resolution=resolution, resampling="average")
    assert_exact_areas(mosaic, got, values, resolution)


@pytest.mark.slow
@pytest.mark.parametrize("resolution", [100, 700])
def test_packed_outputs_share_their_areas_but_not_their_gaps(tmp_path, resolution):
    """One has scattered gaps, and the other a masked stretch that is wider than a pixel."""
    counts = np.round(NOISE * 10000).astype("i2")[:100, :100]
    counts = {"u": np.where(counts.T < 2000, -1, counts), "v": counts[::-1].copy()}
    counts["v"][20:70, 10:80] = -1
    bands = {name: image(a, scale_factor=1e-4, _FillValue=-1) for name, a in counts.items()}
    about = {"sensor": "landsat-8", "datetime": "2020-06-01"}
    scene = store(xr.Dataset(bands, attrs=about), tmp_path / "a.zarr")
    product = tilestream.run(scene, tmp_path / "product.zarr", recipe=PLAIN, outputs="u,v")
    out = tmp_path / "out.zarr"
    mosaic = read(
        tilestream.mosaic(product.location, out, crs=3413, resolution=resolution).location
    )
    for name, stored in counts.items():
        values = np.where(stored < 0, np.nan, stored * 1e-4)
        assert_exact_areas(mosaic, mosaic[f"{name}_mean"].values[0], values, resolution)


@pytest.mark.parametrize("method", ["nearest", "bilinear", "cubic", "average"])
def test_no_data_never_leaks_into_a_value(tmp_path, method):
    values = np.where(NOISE < 0.3, -9999, 300).astype("f4")
    values[50:90, 50:90] = -9999
    mosaic, got = warped(tmp_path, image(values, _FillValue=-9999), resampling=method, **EUROPE)
    x, y = centres(mosaic, 32633)
    assert np.isnan(got[(abs(x - 402100) < 550) & (abs(y - 5597900) < 550)]).all()
    assert set(got[np.isfinite(got)]) == {300}
    np.testing.assert_array_equal(mosaic["count"][0], np.isfinite(got))


# A source, as its CRS, north-west corner and pixel, and the grid that it is put on.
PLACES = {
    "continent": (4326, -10, 70, (0.3, -0.25), {"crs": 3035, "resolution": 20000}),
    "conic": (5070, -2e6, 3e6, (2e4, -2e4), {"crs": 4326, "resolution": 0.2}),
    "across 180": (32660, 6e5, 6e6, (2000, -2000), {"crs": 4326, "resolution": 0.02}),
    "across 180, on the globe": (
        *(32660, 1e5, 6e6, (6000, -6000)),
        {"crs": 4326, "resolution": 0.06, "bounds": (-180, 40, 180, 60)},
    ),
    "across 180, with bounds": (
        *(32660, 6e5, 6e6, (2000, -2000)),
        {"crs": 4326, "resolution": 0.02, "bounds": (175, 50, -175, 56)},
    ),
    "across 180, in Mercator": (32660, 1e5, 6e6, (9000, -9000), {"crs": 3857, "resolution": 12e3}),
    "degrees across 180": (4326, 170, 10, (0.1, -0.1), {"crs": 3832, "resolution": 10000}),
    "pole to degrees": (3413, -8e5, 7e5, (1e4, -1e4), {"crs": 4326, "resolution": 0.1}),
    "south pole": (3031, -8e5, 7e5, (1e4, -1e4), {"crs": 6932, "resolution": 9000}),
    "degrees to pole": (4326, -180, 90, (360 / 170, -0.1), {"crs": 3413, "resolution": 15000}),
    "0 to 360": (4326, 200, 40, (0.1, -0.1), {"crs": 4326, "resolution": 0.08}),
    "ascending, oblong": (4326, 10, 40, (0.02, 0.01), {"crs": 32633, "resolution": 1000}),
    "sinusoidal": (32640, 1e5, 6e6, (9000, -9000), {"crs": "ESRI:54008", "resolution": 1e4}),
}


def assert_placed(folder, rasters, grid, truth):
    """Warping a ramp of columns, and one of rows, shows where each pixel was taken from."""
    worst = 0
    for axis, raster in enumerate(rasters):
        mosaic, got = warped(folder, raster, name=str(axis), resampling="bilinear", **grid)
        at, size = np.array(truth(mosaic)), np.array(raster.shape[::-1])[:, None, None]
        margin = np.nan_to_num(np.minimum(at, size - at).min(axis=0), nan=-1)
        assert (margin > 0.6).sum() > 5000
        assert np.isfinite(got[margin > 0.05]).all(), "holes"
        assert np.isnan(got[margin < -0.05]).all(), "smears"
        worst = max(worst, np.abs(got - at[axis])[margin > 0.6].max())
    assert worst < 0.05
    return mosaic, worst


@pytest.mark.slow
@pytest.mark.parametrize("name", PLACES)
def test_every_pixel_is_within_a_twentieth_of_its_place(tmp_path, name):
    crs, west, north, pixel, grid = PLACES[name]

    def truth(mosaic):
        x, y = centres(mosaic, crs)
        return ((x - west) % 360 if crs == 4326 else x - west) / pixel[0], (y - north) / pixel[1]

    ramps = [image((a + 0.5).astype("f4"), crs, west, north, pixel) for a in (COLS, ROWS)]
    mosaic, _ = assert_placed(tmp_path, ramps, grid, truth)
    assert name != "across 180" or mosaic.x.size < 400


@pytest.mark.slow
@pytest.mark.parametrize(
    ("centre", "grid"),
    [
        ((12, 48), {"crs": 3035, "resolution": 900}),
        ((180, -17), {"crs": 4326, "resolution": 0.01}),
        ((0, 89.8), {"crs": 3413, "resolution": 900}),
    ],
)
def test_a_swath_is_placed_without_holes(tmp_path, centre, grid):
    track = "+proj=aeqd +lon_0={} +lat_0={} +datum=WGS84".format(*centre)
    across, along = (COLS + 0.5 - 85) * 1000, (ROWS + 0.5 - 75) * 1000
    turned = (across + 1j * (along + across**2 / 1e6)) * np.exp(0.3j)
    lon, lat = Transformer.from_crs(track, 4326, always_xy=True).transform(turned.real, turned.imag)

    def truth(mosaic):
        x, y = centres(mosaic, track)
        at = (x + 1j * y) * np.exp(-0.3j)
        return at.real / 1000 + 85, (at.imag - at.real**2 / 1e6) / 1000 + 75

    ramps = [swath((a + 0.5).astype("f4"), lat, lon) for a in (COLS, ROWS)]
    assert_placed(tmp_path, ramps, grid, truth)


def test_negative_northings_are_the_same_ground_as_a_southern_zone(tmp_path):
    results = [
        warped(tmp_path, NOISE, {"crs": crs, "north": north}, str(crs), crs=6933, resolution=30)[1]
        for crs, north in ((32636, -2000000), (32736, 8000000))
    ]
    np.testing.assert_allclose(*results, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nearest", "bilinear", "cubic", "average"])
def test_noise_is_warped_alike_at_any_tile_size_and_budget(tmp_path, method):
    ways = {}, {"tile": 37}, {"memory": "1MiB", "transfer": "copy"}
    first, *others = (
        warped(tmp_path, NOISE, name=str(n), resampling=method, **EUROPE, **way)[1].tobytes()
        for n, way in enumerate(ways)
    )
    assert others == [first] * 2


def test_a_scene_on_the_grid_is_copied_exactly(tmp_path):
    mosaic, got = warped(tmp_path, NOISE, {"west": 399990, "north": 5600010}, **UTM)
    np.testing.assert_array_equal(got, NOISE)
    assert (mosaic.x[0], mosaic.y[0]) == (400005, 5599995)
