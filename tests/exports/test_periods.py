from contextlib import ExitStack
from datetime import date, datetime

import numpy as np
import pytest
import rasterio
import xarray as xr
from matplotlib.figure import Figure

import tilestream
from tests.scenes import image, landsat, store
from tests.servers import s3
from tilestream import InputError
from tilestream.io.formats.zarr.arrays import open_group

MONTHS = ["2018-03-01", "2018-04-01", "2018-05-01"]


def steps(starts, shape, base, names):
    """Step n of every array holds `base` + n."""
    planes = [image(np.full(shape, base + n, "f4")) for n in range(len(starts))]
    days = np.array(starts, "M8[D]").astype("i4")
    time = ("time", days, {"units": "days since 1970-01-01"})
    return xr.Dataset(dict.fromkeys(names, xr.concat(planes, "time"))).assign_coords(time=time)


def mosaic(path, starts=MONTHS, period="month", names=("count", "lst_mean"), shape=(5, 7), **more):
    about = {"format": 1, "kind": "mosaic", "period": period}
    dataset = steps(starts, shape, 300, names).assign_attrs(
        tilestream=about, **more.pop("attrs", {})
    )
    return store(dataset, path, **{"chunks": (1, 4, 1024), **more})


def exported(source, folder, **options):
    with rasterio.open(tilestream.export(source, folder / "a.tif", overwrite=True, **options)) as f:
        return f.descriptions[0], *np.unique(f.read()), f.tags()["period"]


@pytest.fixture
def figures(monkeypatch):
    drawn, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda f, *a, **k: (drawn.append(f), save(f, *a, **k)))
    return drawn


@pytest.mark.parametrize("layout", [{}, {"zarr_format": 2}, {"chunks": (2, 4, 4)}])
def test_a_period_picks_the_step_that_holds_it(tmp_path, layout):
    path = mosaic(tmp_path / "m.zarr", **layout)
    for period in ("2018-04", "2018-04-30", date(2018, 4, 1), datetime(2018, 4, 21, 10)):
        assert exported(path, tmp_path, period=period) == ("lst_mean", 301, "2018-04")
    assert exported(path, tmp_path, period="2018-05-31") == ("lst_mean", 302, "2018-05")


@pytest.mark.parametrize(
    ("starts", "kind", "period", "value", "label"),
    [
        (["2017-01-01", "2018-01-01"], "year", "2018", 301, "2018"),
        (["2018-04-20", "2018-04-21"], "day", "2018-04-21", 301, "2018-04-21"),
        (["2018-04-01", "2018-04-09"], "8d", "2018-04-16", 301, "2018-04-09 to 2018-04-16"),
        (["2018-04-21"], "all", None, 300, "from 2018-04-21"),
        (["2018-04-01"], "month", None, 300, "2018-04"),
    ],
)
def test_each_calendar_names_its_period(tmp_path, starts, kind, period, value, label):
    path = mosaic(tmp_path / "m.zarr", starts, kind)
    assert exported(path, tmp_path, period=period) == ("lst_mean", value, label)


@pytest.mark.parametrize(
    ("period", "message"),
    [
        (None, "has 3 periods, 2018-03 ... 2018-05; choose one"),
        ("2018", "2018 in .* has 3 periods"),
        ("2018-06-01", "outside .* 2018-03 ... 2018-05"),
        ("2018-02", "outside"),
        ("2018-13", "not a year, month or day"),
        ("April", "not a year, month or day"),
    ],
)
def test_a_period_that_is_not_one_step_is_refused(tmp_path, period, message):
    with pytest.raises(InputError, match=message):
        tilestream.export(mosaic(tmp_path / "m.zarr"), tmp_path / "a.tif", period=period)
    assert not (tmp_path / "a.tif").exists()


def test_a_product_has_no_periods(tmp_path):
    with pytest.raises(InputError, match="has no periods"):
        tilestream.export(landsat(), tmp_path / "a.tif", period="2020")


def test_a_decoded_dataset_has_the_same_periods(tmp_path):
    decoded = xr.open_zarr(mosaic(tmp_path / "m.zarr"), consolidated=False)
    assert exported(decoded, tmp_path, period="2018-04") == ("lst_mean", 301, "2018-04")


@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        (["count", "emissivity_mean", "lst_count", "lst_median"], "lst_median"),
        (["count", "ndvi_count", "ndvi_mean", "quality"], "ndvi_mean"),
    ],
)
def test_the_default_variable_is_a_value(tmp_path, names, chosen):
    path = mosaic(tmp_path / "m.zarr", names=names)
    assert exported(path, tmp_path, period="2018-03")[0] == chosen


def test_a_band_is_one_step(tmp_path):
    group, _ = open_group(str(mosaic(tmp_path / "m.zarr")), ExitStack())
    band = group.band("lst_mean", step=2)
    assert (band.values(band.grid.window) == 302).all()
    with pytest.raises(InputError, match="no step 3"):
        group.band("lst_mean", step=3)


def test_a_picture_of_a_wide_mosaic_reads_an_overview(tmp_path, figures):
    layout = {"multiscales": {"layout": [{"asset": name} for name in "123"]}}
    path = mosaic(tmp_path / "m.zarr", names=["ndvi_mean"], shape=(8, 6400), attrs=layout)
    for n in (1, 2, 3):
        level = steps(MONTHS, (8 >> n, 6400 >> n), 10 * n, ["ndvi_mean"])
        store(level, path / str(n), (1, 4, 1024))
    tilestream.export(path, tmp_path / "a.png", period="2018-04")
    axes = figures[0].axes[0]
    assert axes.get_title() == "2018-04" and axes.images[0].cmap.name == "RdYlGn"
    assert np.unique(axes.images[0].get_array()).tolist() == [21]
    assert exported(path, tmp_path, period="2018-04")[1] == 301


@pytest.mark.slow
def test_export_reads_and_writes_object_storage(tmp_path):
    with s3() as bucket:
        source, url = bucket.upload(mosaic(tmp_path / "m.zarr")), f"{bucket.url}/maps/a.tif"
        assert tilestream.export(source, url, period="2018-05") == url
        with rasterio.MemoryFile(bucket.fs.cat_file(url)) as memory, memory.open() as file:
            assert (file.read() == 302).all()
        with pytest.raises(InputError, match="exists already"):
            tilestream.export(source, url, period="2018-05")
        bucket.fs.pipe_file(url, b"someone else's")
        with pytest.raises(InputError, match="is not tilestream's"):
            tilestream.export(source, url, period="2018-05", overwrite=True)
