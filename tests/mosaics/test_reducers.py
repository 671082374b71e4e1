"""Composites against NumPy, in float64."""

import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import tilestream
from tests.mosaics.made import CITY, UTM, field, gdal, plain, product, read
from tests.scenes import image, landsat, store
from tilestream import InputError
from tilestream.cli import main

ON_GRID = {"west": 399990, "north": 5600010}
ALL = "mean,median,p90,p2.5,min,max,range,std,latest"
DAYS = ["2019-12-31T23:59:59", "2020-01-01T00:00:00", "2020-01-08T12:00:00"]
DAYS += ["2020-01-31T23:30:00", "2020-02-29T10:00:00", "2020-04-02T10:00:00", "2020-04-03T10:00:00"]


def blocks(page, language):
    text = (Path(__file__).parents[2] / "docs" / page).read_text()
    return re.findall(rf"```{language}\n(.*?)```", text, re.S)


def picked(values, score):
    """Where the score is highest, and of equals the last."""
    last = len(values) - 1 - np.argmax(np.nan_to_num(score, nan=-np.inf)[::-1], axis=0)
    return np.where(
        np.isnan(score).all(axis=0), np.nan, np.take_along_axis(values, last[None], 0)[0]
    )


def numpy(values):
    values = np.asarray(values, "f8")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = {n: getattr(np, f"nan{n}")(values, 0) for n in "mean median min max std".split()}  # noqa: SIM905
        found["p90"], found["p2_5"] = np.nanpercentile(values, [90, 2.5], 0)
    return found | {"range": found["max"] - found["min"], "latest": picked(values, values * 0)}


def cloudy(shape, seed=0):
    random = np.random.default_rng(seed)
    values = random.uniform(270, 330, shape).astype("f4")
    values[random.random(shape) < np.linspace(0, 1, shape[-1])] = np.nan
    return values


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder, values = tmp_path_factory.mktemp("stack"), cloudy((len(DAYS), 9, 140))
    named = zip("gcafbed", values, DAYS, strict=True)
    return [field(folder / f"{n}.zarr", v, f"{day}Z", **ON_GRID) for n, v, day in named], values


def assert_composites(mosaic, values):
    for name, expected in numpy(values).items():
        np.testing.assert_allclose(mosaic[f"field_{name}"], expected, 0, 1e-4, err_msg=name)
    np.testing.assert_array_equal(mosaic["count"], np.isfinite(values).sum(axis=0))


def test_every_reducer_agrees_with_numpy(stack, out):
    plain(stack[0], out, reduce=ALL, **UTM)
    assert_composites(read(out).isel(time=0), stack[1])


def test_the_gpu_form_agrees_with_numpy(stack, out, as_gpu):
    plain(stack[0], out, reduce=ALL, tile=50, **UTM)
    assert_composites(read(out).isel(time=0), stack[1])


@pytest.mark.parametrize(
    ("period", "starts"),
    [
        ("year", np.arange("2019", "2021", dtype="M8[Y]")),
        ("month", np.arange("2019-12", "2020-05", dtype="M8[M]")),
        ("8d", np.arange("2019-12-31", "2020-04-04", 8, dtype="M8[D]")),
        ("day", np.arange("2019-12-31", "2020-04-04", dtype="M8[D]")),
    ],
)
def test_each_period_holds_its_own_scenes(stack, out, period, starts):
    plain(stack[0], out, period=period, **UTM)
    mosaic = read(out)
    np.testing.assert_array_equal(mosaic.time, starts.astype("M8[ns]"))
    steps = np.searchsorted(starts.astype("M8[s]"), np.array(DAYS, "M8[s]"), "right") - 1
    for step in set(steps):
        expected = numpy(stack[1][steps == step])["mean"]
        np.testing.assert_allclose(mosaic.field_mean[step], expected, 0, 1e-4)
    stored = {int(path.parts[-3]) for path in out.glob("*/c/*/*/*")}
    assert stored == set(steps)


def test_periods_are_in_utc(tmp_path, out):
    plain(field(tmp_path / "a.zarr", [[1]], "2020-07-01T01:00:00+02:00"), out, period="day", **UTM)
    assert read(out).time.values == np.datetime64("2020-06-30")


@pytest.mark.slow
def test_a_median_of_200_dates_fits_a_small_budget_or_is_refused(tmp_path, out):
    values, first = cloudy((200, 4, 130)), field(tmp_path / "0.zarr", np.ones((4, 130)), **ON_GRID)
    scenes = [tmp_path / f"{n}.zarr" for n in range(200)]
    for n, path in enumerate(scenes):
        group = zarr.open_group(shutil.copytree(first, path) if n else first)
        group["field"][:], group.attrs["datetime"] = values[n], str(np.datetime64("2020-01-01") + n)
    with pytest.raises(InputError, match="memory=.* is too small"):
        plain(scenes, out, reduce=ALL, memory="128KiB", **UTM)
    assert not out.exists()
    stats = plain(scenes, out, reduce=ALL, memory="1MiB", **UTM).stats
    assert stats.peak_device_bytes <= 1 << 20 and stats.tiles > 1
    for name in ("median", "p90", "latest"):
        np.testing.assert_allclose(read(out)[f"field_{name}"][0], numpy(values)[name], 0, 1e-4)


def test_the_best_pixel_takes_everything_from_the_greenest_date(tmp_path, out):
    scenes = [landsat((20, 30), seed, **ON_GRID) for seed in (1, 2, 3, 3)]
    scenes[3]["tir1"] += 100  # as green as the third, at the same moment, and with a later id
    paths = [store(s.assign_attrs(id=f"s{n}"), tmp_path / f"{9 - n}") for n, s in enumerate(scenes)]
    made = [product(p, f"{p}.zarr").open() for p in paths]
    lst, ndvi, quality = (np.array([m[n] for m in made]) for n in ("lst", "ndvi", "quality"))
    tilestream.mosaic(paths, out, **CITY | {"bounds": None, "start": None})
    mosaic, clear = read(out).isel(time=0), np.isfinite(ndvi).any(axis=0)
    assert "quality_mean" not in mosaic and "ndvi_best" not in mosaic
    np.testing.assert_allclose(mosaic.lst_best, picked(lst, ndvi), 0, 1e-4)
    np.testing.assert_array_equal(mosaic.quality_best.values[clear], picked(quality, ndvi)[clear])
    for name in ("mean", "median"):  # within half of a step of the packing
        np.testing.assert_allclose(mosaic[f"lst_{name}"], numpy(lst)[name], 0, 0.0101)
    np.testing.assert_array_equal(mosaic["count"], np.isfinite(lst).sum(axis=0))


def test_classes_are_picked_and_take_the_mode(tmp_path, out):
    codes, random = [10, 50, 200], np.random.default_rng(0)
    maps = random.choice([0, *codes], (5, 40, 50)).astype("u1")
    about = {"flag_values": codes, "flag_meanings": "crop town sand", "_FillValue": 0}
    scenes = [field(tmp_path / f"{n}.zarr", image(m, **about)) for n, m in enumerate(maps)]
    plain(scenes, out, crs=3035, resolution=5, resampling="cubic", reduce="mean,latest")
    mosaic, source = read(out), ("EPSG:32633", (30, 0, 400000, 0, -30, 5600000))
    seen = np.array([gdal(np.where(m, m, np.nan), *source, mosaic, "nearest") for m in maps])
    votes = np.where(np.isnan(seen), np.nan, (seen[:, None] == seen).sum(axis=1))
    for name, score in (("field_mode", votes), ("field_latest", seen * 0)):
        got = mosaic[name].values[0]
        assert np.isclose(got, picked(seen, score), equal_nan=True).mean() > 0.995
        assert set(np.unique(np.nan_to_num(read(out, group="1")[name]))) == {0, *codes}
    assert "field_mean" not in mosaic and mosaic.field_mode.flag_meanings == "crop town sand"


def test_outputs_with_gaps_of_their_own_have_counts_of_their_own(tmp_path, out):
    values, scenes = cloudy((2, 3, 5, 40)), []
    for n in range(3):
        bands = {name: image(v[n], **ON_GRID) for name, v in zip("uv", values, strict=True)}
        about = {"sensor": "landsat-8", "datetime": "2020-01-01"}
        scenes.append(store(xr.Dataset(bands, attrs=about), tmp_path / f"{n}.zarr"))
    plain(scenes, out, outputs="u,v", **UTM)
    mosaic, known = read(out).isel(time=0), np.isfinite(values)
    np.testing.assert_array_equal(mosaic["count"], known.any(axis=0).sum(axis=0))
    np.testing.assert_array_equal([mosaic.u_count, mosaic.v_count], known.sum(axis=1))
    np.testing.assert_allclose(mosaic.v_mean, numpy(values[1])["mean"], 0, 1e-4)


@pytest.mark.slow
def test_statistics_are_of_the_whole_scene_however_little_of_it_is_used(tmp_path, out):
    (recipe := tmp_path / "cover.toml").write_text(blocks("recipes.md", "toml")[0])
    scenes, expected = [], []
    for seed in (1, 2):
        scene = landsat(seed=seed, **ON_GRID).drop_vars("qa")
        scenes.append(store(scene, tmp_path / f"{seed}.zarr"))
        red, nir = (
            scene[role].where(scene[role] > 0).values * 2e-5 - 0.1 for role in ("red", "nir")
        )
        ndvi = (nir - red) / (nir + red)
        expected.append(((ndvi - np.nanmin(ndvi)) / (np.nanmax(ndvi) - np.nanmin(ndvi))) ** 2)
    bounds = 399990 + 30 * 100, 5600010 - 30 * 60, 399990 + 30 * 120, 5600010 - 30 * 50
    options = {"recipe": recipe, "outputs": "pv", "bounds": bounds, "memory": "1MiB", **UTM}
    tilestream.mosaic(scenes[0], out, **options)
    tilestream.mosaic(scenes[1], out)
    np.testing.assert_allclose(
        read(out).pv_mean[0], numpy(expected)["mean"][50:60, 100:120], 0, 1e-4
    )


def test_the_plugins_of_the_kernel_page_run(stack, out, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine").mkdir()
    for language, name in (("c", "mine/warm.cl"), ("python", "mine/warm.py")):
        Path(name).write_text(next(b for b in blocks("kernels.md", language) if name in b))
    (scenes, values), mine = stack, {"plugins": ["mine"]}
    plain(scenes[1:], out, reduce="warm_days,iqr", settings={"threshold": 310}, **mine, **UTM)
    with pytest.raises(InputError, match="unknown reducer"):
        tilestream.mosaic(scenes[0], out)
    tilestream.mosaic(scenes[0], out, **mine)
    mosaic, size = read(out).isel(time=0), np.isfinite(values).sum(axis=0)
    low, high = np.take_along_axis(np.sort(values, 0), np.array([size // 4, 3 * size // 4]), 0)
    np.testing.assert_array_equal(mosaic.field_iqr, high - low)
    np.testing.assert_array_equal(
        mosaic.field_warm_days, np.where(size, (values > 310).sum(0), np.nan)
    )
    assert main(["kernels", "warm", "--check", "--plugins", "mine"]) == 0
