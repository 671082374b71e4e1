import os
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from pyproj import Transformer

import tilestream
from tests.exports.test_colours import stretched
from tests.scenes import VAPOUR, files, image, landsat, scene, store, swath
from tilestream import InputError, TilestreamError, TilestreamWarning
from tilestream.cli import main

ROLES = ("blue", "green", "red", "nir", "swir1", "swir2")
# Not in the order of a real product: bits are found by name.
FLAGS = ("dark", "snow", "fill", "shadow_medium", "cloud", "water", "shadow", "shadow_high")
ISO = {"": "http://www.isotc211.org/2005/gmd"}
partial = pytest.mark.filterwarnings("ignore:the delivery lacks")


def quality(words, flags=FLAGS):
    bits = [1 << n for n in range(len(flags))]
    return image(np.array(words, "u2"), flag_masks=bits, flag_meanings=" ".join(flags))


def product(shape=(3, 8), sensor="landsat-5", **changed):
    """With all that a delivery takes. Each changed row of values is repeated."""
    random, bands = np.random.default_rng(0), {}
    for role in ROLES:
        packed = random.integers(-500, 9000, shape).astype("i2")
        packed[0, 0] = -32768
        bands[f"reflectance_{role}"] = image(packed, scale_factor=1e-4, _FillValue=-32768)
        bands[f"toa_{role}"] = random.random(shape)
    bands |= {f"counts_{role}": random.integers(1, 255, shape) for role in (*ROLES, "tir1")}
    for name in ("bt_tir1", "lst"):
        bands[name] = image(random.uniform(250, 330, shape).astype("f4"), units="K")
    dataset = scene(sensor, **bands, quality=quality(np.zeros(shape)))
    for name, row in changed.items():
        dataset[name].values[...] = row
    return dataset.assign_attrs(id="SCENE", tilestream={"format": 1, "version": "1.2"})


def small(value=300, **attrs):
    """Quick to deliver, with a warning of what it lacks."""
    return scene(lst=np.full((2, 2), value)).assign_attrs(attrs)


def opened(folder, kind):
    (path,) = folder.glob(f"*_{kind}_*")
    return rasterio.open(path)


def deliver(source, folder, **options):
    return tilestream.export(source, folder, delivery=True, **options)


def texts(folder, path):
    (found,) = folder.glob("*.xml")
    return [element.text for element in ElementTree.parse(found).iterfind(f".//{path}/*", ISO)]


def test_values_are_scaled_integers_in_named_files(tmp_path):
    source, out, steps = product((5, 1030)), tmp_path / "out", []
    assert deliver(store(source, tmp_path / "p.zarr"), out, progress=steps.append) == out
    ends = dict.fromkeys(("reflectance", "toa", "bt", "lst", "counts", "masks"), "tif")
    ends |= {"picture": "jp2", "metadata": "xml"}
    assert {*files(out)} == {f"SCENE_{k}_20200601_LANDSAT5_TM_v1.2.{e}" for k, e in ends.items()}
    done = [step.done for step in steps]
    assert done == sorted(done) and {step.total for step in steps} == {done[-1]}
    for kind, names, scale, units, formula in [
        ("reflectance", ROLES, 1e-4, "1", lambda v: np.where(v == -32768, -9999, v)),
        ("toa", ROLES, 1e-4, "1", lambda v: v * 10000),
        ("bt", ["tir1"], 0.01, "degC", lambda v: v * 100 - 27315),
        ("lst", [""], 0.01, "degC", lambda v: v * 100 - 27315),
    ]:
        with opened(out, kind) as file:
            assert file.descriptions == tuple(f"{kind}_{name}".strip("_") for name in names)
            assert {*file.dtypes, file.nodata, *file.units} == {"int16", -9999, units}
            assert ({*file.scales}, {*file.offsets}) == ({scale}, {0})
            assert (file.crs.to_epsg(), file.transform[:6]) == (32633, (30, 0, 4e5, 0, -30, 56e5))
            expected = [formula(source[name].values.astype("f8")) for name in file.descriptions]
            np.testing.assert_allclose(file.read(), expected, atol=0.50001)


def test_a_value_never_wraps_nor_passes_for_no_data(tmp_path):
    toa = [3.2767, 3.2768, -3.2768, -4, -0.99988, -0.99992, np.nan, np.inf]
    source = product(toa_red=toa, lst=[173.16, 601, *[300] * 6])
    with pytest.warns(TilestreamWarning, match="no-data: 6 of toa_red, 3 of lst$"):
        deliver(source, tmp_path)
    with opened(tmp_path, "toa") as file:
        assert file.read(3)[0].tolist() == [
            32767,
            -9999,
            -32768,
            -9999,
            -9998,
            -10000,
            -9999,
            -9999,
        ]
    with opened(tmp_path, "lst") as file:
        assert file.read(1)[0, :3].tolist() == [-9998, -9999, 2685]


@pytest.mark.parametrize(
    ("sensor", "name", "dtype", "nodata", "given", "stored"),
    [
        ("landsat-7", "LANDSAT7_ETM", "uint8", 255, [0, 254, 255, 256], [0, 254, 254, 255]),
        ("LANDSAT_9", "LANDSAT9_OLI-TIRS", "uint16", 0, [0, 255, 65535, -1], [1, 255, 65535, 0]),
    ],
)
def test_counts_keep_the_sensors_depth(tmp_path, sensor, name, dtype, nodata, given, stored):
    with pytest.warns(TilestreamWarning, match="3 of counts_tir1"):
        deliver(product((3, 5), sensor, counts_tir1=[*given, np.nan]), tmp_path)
    with opened(tmp_path, "counts") as file:
        assert (file.dtypes[0], file.nodata, file.count) == (dtype, nodata, 7) and name in file.name
        assert file.read(7)[0].tolist() == [*stored, nodata]


def test_masks_follow_the_flags_names(tmp_path):
    pixels = "", "fill", "cloud snow", "shadow shadow_high shadow_medium", "shadow shadow_medium"
    pixels += "shadow", "dark", "water"
    words = [sum(1 << FLAGS.index(flag) for flag in pixel.split()) for pixel in pixels]
    with opened(deliver(product(quality=words), tmp_path), "masks") as file:
        assert (file.descriptions, file.nodata) == (("cloud", "shadow", "water", "snow"), 255)
        assert not {"red", "alpha"} & {kind.name for kind in file.colorinterp}
        assert file.tags(2)["flag_meanings"] == "none shadow_high shadow_medium shadow_low dark"
        assert file.read()[:, 0].tolist() == [
            [0, 255, 1, 0, 0, 0, 0, 0],
            [0, 255, 0, 1, 2, 3, 4, 0],
            [0, 255, 0, 0, 0, 0, 0, 1],
            [0, 255, 1, 0, 0, 0, 0, 0],
        ]


def test_the_picture_is_false_colour_stretched_without_the_clouds(tmp_path):
    cloud = np.arange(40) >= 30
    source = product((20, 40), quality=cloud << FLAGS.index("cloud"))
    source.reflectance_nir.values[:, cloud] = 15000
    with opened(deliver(source, tmp_path), "picture") as file:
        assert (file.driver, file.crs.to_epsg()) == ("JP2OpenJPEG", 32633)
        assert file.transform[:6] == (30, 0, 4e5, 0, -30, 56e5)
        found, seen = file.read(), file.read_masks(1) > 0
    assert np.argwhere(~seen).tolist() == [[0, 0]] and (found[0][:, cloud] == 255).all()
    for colour, role in zip(found[:3], ("nir", "red", "green"), strict=True):
        clear = np.where(seen, source[f"reflectance_{role}"], np.nan)[:, ~cloud]
        np.testing.assert_allclose(
            colour[:, ~cloud], np.nan_to_num(stretched(clear, 2)), atol=0.501
        )


def test_the_pictures_colours_can_be_chosen(tmp_path):
    source = product()
    deliver(source, tmp_path, rgb="counts_red,counts_green,counts_blue", limits=(0, 255))
    with opened(tmp_path, "picture") as file:
        np.testing.assert_array_equal(file.read(3), source.counts_blue)


def test_a_run_is_delivered_with_its_lineage_and_one_warning(tmp_path, capsys):
    source = store(landsat(), tmp_path / "scene.zarr")
    made, out = tilestream.run(source, tmp_path / "p.zarr", settings=VAPOUR), tmp_path / "out"
    assert main(["export", made.location, "-o", str(out), "--delivery"]) == 0
    (warning,) = capsys.readouterr().err.splitlines()
    assert "lacks reflectance_*, toa_*, bt_tir1, counts_*, the picture;" in warning
    assert "--recipe landsat-delivery" in warning and len(files(out)) == 3
    with opened(out, "lst") as file:
        celsius = file.read(1, masked=True).astype("f8").filled(np.nan) / 100
        west, south, east, north = file.bounds
    np.testing.assert_allclose(celsius, made.open().lst - 273.15, atol=0.0051)
    with opened(out, "masks") as file:
        assert (file.tags(2)["flag_values"], file.tags(2)["flag_meanings"]) == (
            "0 3",
            "none shadow",
        )

    assert "recipe lst" in texts(out, "statement")[0]
    steps = texts(out, "LI_ProcessStep/description")
    assert any(s.startswith("split_window") and "Jiménez-Muñoz" in s for s in steps)
    assert any(s.startswith("red; source: red") for s in texts(out, "LI_Source/description"))
    assert not any(str(tmp_path).encode() in content for content in files(out).values())
    assert texts(out, "RS_Identifier/code") == ["EPSG:32633"]
    corners = [west, west, east, east], [south, north] * 2
    lon, lat = Transformer.from_crs(32633, 4326, always_xy=True).transform(*corners)
    box = list(map(float, texts(out, "EX_GeographicBoundingBox/*")))
    np.testing.assert_allclose(box, [min(lon), max(lon), min(lat), max(lat)], atol=1e-5)


def test_the_warning_names_single_bands_and_masks(tmp_path):
    source = product().drop_vars(["toa_blue", "reflectance_nir"])
    source["quality"] = quality(np.zeros((3, 8)), ("fill", "cloud", "shadow", "water"))
    with pytest.warns(TilestreamWarning, match="lacks reflectance_nir, toa_blue, the snow mask;"):
        deliver(source, tmp_path)
    assert texts(tmp_path, "MD_Band/descriptor")[-4].startswith("toa_nir; limits")


@pytest.mark.parametrize(
    ("scene_id", "start", "title"),
    [
        ("../a/<b> & {c}", "a-b-c_", "../a/<b> & {c}"),
        ("Doñana\0\n", "Doñana_", "Doñana\ufffd\n"),
        ("é" * 300, "é" * 60 + "_", "é" * 300),
        ("..", "unknown_", ".."),
    ],
    ids=["markup", "controls", "long", "dots"],
)
@partial
def test_a_scenes_id_stays_text(tmp_path, scene_id, start, title):
    source = small(sensor="my/own", id=scene_id, datetime="")
    source.attrs["tilestream"] = {
        "format": 1,
        "steps": 3,
        "inputs": {"red": None},
        "recipe": "edited",
    }
    out = deliver(source, tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"] and texts(out, "title") == [title]
    assert all(n.startswith(start) and "_unknown_unknown_my-own_" in n for n in files(out))
    assert deliver(source, out, overwrite=True) == out


@partial
def test_only_an_untouched_delivery_is_replaced_and_only_on_request(tmp_path):
    out = deliver(product(), tmp_path / "out")
    with pytest.raises(InputError, match="--overwrite"):
        deliver(small(), out)
    deliver(small(id="OTHER"), out, overwrite=True)
    assert {name.split("_")[0] for name in files(out)} == {"OTHER"}
    for path in (out / "notes.txt", next(out.glob("*.tif")), next(out.glob("*.xml"))):
        path.write_text("mine")
        before = files(out)
        with pytest.raises(InputError, match="not part of a delivery that tilestream wrote"):
            deliver(small(), out, overwrite=True)
        assert files(out) == before
        path.unlink()


def test_a_file_added_meanwhile_is_kept(tmp_path):
    with pytest.raises(InputError, match="holds notes.txt"):
        deliver(small(), tmp_path, progress=lambda _: (tmp_path / "notes.txt").touch())
    assert list(files(tmp_path)) == ["notes.txt"]


@partial
def test_a_failure_leaves_what_was_there(tmp_path, monkeypatch):
    def interrupt(progress):
        if progress.done == progress.total:
            raise KeyboardInterrupt

    def refuse(path, target, rename=Path.rename):
        if path.name == "draft":
            raise OSError("no room")
        return rename(path, target)

    with pytest.raises(KeyboardInterrupt):
        deliver(small(), tmp_path / "out", progress=interrupt)
    assert not list(tmp_path.iterdir())
    out = deliver(small(), tmp_path / "out")
    before = files(tmp_path)
    monkeypatch.setattr(Path, "rename", refuse)
    with pytest.raises(TilestreamError, match="cannot write .*no room"):
        deliver(small(310), out, overwrite=True)
    assert files(tmp_path) == before


@pytest.mark.parametrize("suffix", [".tif", ".jp2"])
def test_a_file_that_a_full_disk_cut_short_is_not_delivered(tmp_path, monkeypatch, suffix):
    def cut(source, path, copy=rasterio.shutil.copy, **options):
        copy(source, path, **options)
        os.truncate(path, path.stat().st_size - 200 * (path.suffix == suffix))

    monkeypatch.setattr(rasterio.shutil, "copy", cut)
    with pytest.raises(TilestreamError, match="is the disk full"):
        deliver(
            scene(lst=np.random.default_rng(0).random((40, 40))),
            tmp_path / "out",
            rgb="lst,lst,lst",
        )
    assert not list(tmp_path.iterdir())


LAT, LON = np.mgrid[40:41:4j, 0:1:5j]


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (scene(quality=quality([0])), {}, "nothing to deliver .*--recipe landsat-delivery"),
        (scene(lst=swath(LAT, LAT, LON)), {}, "is a swath"),
        (scene(lst=xr.DataArray(LAT)), {}, "has no CRS"),
        (scene(lst=image(LAT, units="m")), {}, "cannot be converted"),
        (small(tilestream={"format": 1, "kind": "mosaic"}), {}, "is a mosaic"),
        (small(datetime="June"), {}, "datetime='June' is not a time"),
        (small(), {"variable": "lst"}, "variable does not apply"),
        (small(), {"rgb": "lst,lst,z"}, "unknown variable 'z'"),
    ],
)
def test_what_cannot_be_delivered_is_refused(tmp_path, source, options, message):
    with pytest.raises(InputError, match=message):
        deliver(source, tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("a.tif", "is a folder"),
        ("../file", "is a file"),
        (".", "working folder"),
        ("../p.zarr/out", "inside the store"),
        ("memory://out", "write to a disk"),
    ],
)
def test_a_place_that_cannot_take_a_delivery_is_refused(tmp_path, monkeypatch, output, message):
    (tmp_path / "file").touch()
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    with pytest.raises(InputError, match=message):
        deliver(store(small(tilestream={"format": 1}), tmp_path / "p.zarr"), output)
