"""Real Landsat, AATSR and MODIS scenes, against GDAL, NumPy and NASA's own gridding."""

import numpy as np
import pytest
import shapely
from pyhdf.SD import SD
from pyproj import Transformer

import tilestream
from tests.io.readers.granules import values
from tests.mosaics.made import CITY, centres, gdal, observed, plain, product, read, transform_of

pytestmark = pytest.mark.slow

SINUSOIDAL = "+proj=sinu +R=6371007.181"
WEST, NORTH, PIXEL = 2223901.039533, 6671703.118599, 926.625433138  # of the tile h20v03


def test_new_york_by_month_and_by_year(data, tmp_path):
    folders = sorted((data / "landsat8-newyork-2018").iterdir())
    options = CITY | {"crs": 32618, "resolution": 3000, "bounds": None, "start": None}
    for period in ("month", "year"):
        made = tilestream.mosaic(folders, tmp_path / period, **options | {"period": period})
    assert len(folders) == 19 and len(made.warnings) < 4
    monthly, yearly = read(tmp_path / "month"), read(tmp_path / "year")
    assert (monthly.time.size, yearly.time.size) == (12, 1)
    stored = observed(tmp_path / "year", "lst")
    passes = {}
    for folder in folders:
        p = product(folder, tmp_path / folder.name).open()
        exact = {"XSCALE": 1, "YSCALE": 1}
        warped = gdal(p.lst.values, "EPSG:32618", transform_of(p), yearly, "bilinear", **exact)
        ours = stored[p.attrs["id"]]
        # Half of a step of the packing, and the warp's own error.
        np.testing.assert_allclose(ours, warped, 0, 0.011)
        # Folders sort by row, which is also by time; where two rows overlap, the first counts.
        path_and_day = folder.name[10:13], folder.name[17:25]
        first = passes.get(path_and_day, ours)
        passes[path_and_day] = np.where(np.isnan(first), ours, first)

    twice = [
        day for path, day in passes if sum(day in folder.name[17:25] for folder in folders) > 1
    ]
    assert {"20180428", "20180903"} <= set(twice)
    seen = np.ma.masked_invalid(list(passes.values()))
    assert sum(np.isfinite(values).sum() for values in stored.values()) > seen.count() + 100
    months = np.array([int(day[4:6]) for _, day in passes])
    pairs = [(monthly.isel(time=m - 1), seen[months == m]) for m in set(months)]
    for mosaic, stack in [*pairs, (yearly.isel(time=0), seen)]:
        np.testing.assert_array_equal(mosaic["count"], stack.count(axis=0))
        for name, reduce in (("lst_mean", np.ma.mean), ("lst_median", np.ma.median)):
            np.testing.assert_allclose(mosaic[name], reduce(stack, 0).filled(np.nan), 0, 0.0101)


def test_the_aatsr_swath_has_no_holes(data, tmp_path, out):
    source = next(data.glob("aatsr-slstr/ATS*.nc"))
    options = {"outputs": "bt_tir1", "settings": {"mask": "none"}}
    own = tilestream.compute(source, **options)
    assert own.bt_tir1.notnull().all()
    tilestream.mosaic(source, out, crs=32628, resolution=500, **options)
    mosaic, points = read(out), np.dstack([own.lon, own.lat])
    edge = shapely.Polygon([*points[0], *points[:, -1], *points[-1, ::-1], *points[::-1, 0]])
    got, (lon, lat) = mosaic.bt_tir1_mean.values[0], centres(mosaic, 4326)
    inside = shapely.contains_xy(edge, lon, lat)
    assert inside.sum() > 30000 and np.isfinite(got[inside]).all()
    assert np.isnan(got[~shapely.contains_xy(edge.buffer(0.01), lon, lat)]).all()
    x, y = Transformer.from_crs(4326, 32628, always_xy=True).transform(own.lon, own.lat)
    cols, rows = np.array(~transform_of(mosaic) @ (np.array(x), np.array(y))).astype(int)
    assert np.nanmedian(abs(got[rows, cols] - own.bt_tir1.values)) < 0.1


def modis(data, product, name):
    file = SD(str(next(data.glob(f"modis/{product}*"))))
    try:
        return file.select(name)[:]
    finally:
        file.end()


def test_a_modis_swath_lands_where_nasa_puts_it(data, out):
    source = next(data.glob("modis/MOD11_L2*"))
    bands, scene = values(source)
    lst, (swath_lon, swath_lat) = bands["lst"], scene.bands["lst"].grid.centres
    counts = modis(data, "MOD11A1", "LST_Night_1km")
    nasa = np.where(counts, counts * 0.02, np.nan)
    this_pass = modis(data, "MOD11A1", "Night_view_time") >= 215  # the tile also holds an earlier
    nasa[~this_pass] = np.nan
    blocks = nasa.reshape(5, 240, 5, 240).swapaxes(1, 2)
    row, col = divmod(np.isfinite(blocks).sum(axis=(2, 3)).argmax(), 5)  # the clearest
    nasa, west, north = blocks[row, col], WEST + 240 * PIXEL * col, NORTH - 240 * PIXEL * row
    bounds = west, north - 240 * PIXEL, west + 240 * PIXEL, north
    grid = {"crs": SINUSOIDAL, "resolution": PIXEL, "bounds": bounds}
    with pytest.warns(tilestream.TilestreamWarning, match="clipped"):
        plain(source, out, bands={"field": "LST"}, **grid)
    got = read(out).field_mean.values[0]
    errors = {
        shift: np.nanmean(abs(np.roll(got, shift, (0, 1)) - nasa))
        for shift in ((0, 0), (0, 1), (0, -1), (1, 0), (-1, 0))
    }
    bias = np.nanmean(got - nasa)
    assert min(errors, key=errors.get) == (0, 0) and errors[0, 0] < 0.2 and abs(bias) < 0.05
    assert np.isfinite(nasa[np.isfinite(got)]).mean() > 0.99

    # NASA's grid has values further into the cloud edges, so gaps are held to the nearest pixel's.
    lon, lat = (np.asarray(a)[::7, ::7] for a in centres(read(out), 4326))
    near = (abs(swath_lat - lat.mean()) < 1.1) & (abs(swath_lon - lon.mean()) < 4)
    own_lon, own_lat, clear = swath_lon[near], swath_lat[near], ~np.isnan(lst[near])
    expected = [
        clear[np.argmin(((own_lon - u) * np.cos(np.radians(v))) ** 2 + (own_lat - v) ** 2)]
        for u, v in zip(lon.astype("f4").flat, lat.astype("f4").flat, strict=True)
    ]
    assert (np.isfinite(got[::7, ::7]).ravel() == expected).mean() > 0.99
