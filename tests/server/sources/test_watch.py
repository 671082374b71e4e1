import json
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest

import tilestream
from tests.scenes import geotiff, landsat, store
from tests.server.sources.memory_intake import MemoryIntake
from tests.server.sources.stac_api import item
from tests.servers import s3
from tilestream.io.readers import listed_files
from tilestream.io.storage import listing
from tilestream.io.storage.allowed_roots import Roots
from tilestream.model.errors import InputError, TilestreamError
from tilestream.server.config import Pipeline
from tilestream.server.sources import identify, sources_of
from tilestream.server.sources.watch import Watch

JUNE, JULY = (f"LC08_L1TP_041027_20150{month}04_20170226_01_T1" for month in (6, 7))


class Watched:
    """A watch with a clock of its own; `settle` is 2 s and `patience` 30 s."""

    def __init__(self, place, intake=None, **options):
        self.place, self.now, self.intake = str(place), 0.0, intake or MemoryIntake()
        pipeline = Pipeline(name="a", poll=self.place, products="/products", **options)
        self.roots = Roots(pipeline.scene_roots)
        self.source = Watch(self.place, pipeline, self.intake, lambda: self.now)

    def after(self, seconds):
        """What is offered if nothing changes for that long."""
        before = len(self.intake.offers)
        self.source.look()
        self.now += seconds
        self.pause = self.source.look()
        return [a.removeprefix(f"{self.place}/") for a in self.intake.offers[before:]]

    def agrees(self, location, scene):
        address = f"{self.place}/{scene}"
        found = identify(f"{self.place}/{location}", self.roots)
        return found == (address, self.intake.versions[address])


@pytest.fixture
def incoming(tmp_path):
    (tmp_path / "incoming").mkdir()
    return tmp_path / "incoming"


@pytest.fixture
def watch(incoming):
    return Watched(incoming)


@pytest.fixture(scope="module")
def tiff(tmp_path_factory):
    return geotiff(tmp_path_factory.mktemp("tiff") / "a.tif", np.ones((30, 30), "u2")).read_bytes()


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder, scene = tmp_path_factory.mktemp("stores"), landsat((12, 15))
    for version in (2, 3):
        store(scene, folder / f"foreign{version}", (8, 8), version)
        tilestream.ingest(scene, folder / f"own{version}", zarr_format=version)
    return folder


def put(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)


def bands(folder, name, tiff, numbers=(4, 5)):
    for number in numbers:
        put(folder / f"{name}_B{number}.TIF", tiff)


def mtl(folder, name):
    files = "".join(f'FILE_NAME_BAND_{n} = "{name}_B{n}.TIF"\n' for n in (4, 5))
    text = f'GROUP = L1\nSPACECRAFT_ID = "LANDSAT_8"\n{files}END_GROUP = L1\nEND\n'
    put(folder / f"{name}_MTL.txt", text.encode())


def test_half_a_tiff_a_pause_and_the_rest_is_taken_once(incoming, watch, tiff):
    put(incoming / "a.tif", tiff[:900])
    assert watch.after(20) == [] and not watch.source.arriving
    put(incoming / "a.tif", tiff)
    assert watch.after(1.5) == [] and watch.source.arriving and watch.pause == pytest.approx(0.5)
    assert watch.after(0.5) == ["a.tif"] and not watch.source.arriving
    assert watch.after(100) == [] == Watched(incoming, watch.intake).after(100)


def test_a_scene_left_unfinished_is_taken_in_the_end_and_again_when_mended(incoming, watch, tiff):
    put(incoming / "a.tif", tiff[:900])
    put(incoming / "garbage.tif", b"this is no image")
    assert watch.after(2) == ["garbage.tif"]
    assert watch.after(28) == ["a.tif"]
    put(incoming / "a.tif", tiff)
    assert watch.after(2) == ["a.tif"]


def test_temporary_names_sidecars_and_mosaics_are_not_scenes(incoming, watch, tiff):
    for name in ("a.tmp", "b.tif.part", ".c.tif.Xy1", ".d/e.tif", "f.tif.aux.xml", "g.zarr.lock"):
        put(incoming / name, tiff)
    put(incoming / "i.zarr.partial/zarr.json", b"{}")
    put(incoming / "notes.json", b"{}")
    about = {"attributes": {"tilestream": {"kind": "mosaic"}}}
    put(incoming / "mosaic.zarr/zarr.json", json.dumps(about).encode())
    put(incoming / "rootless/red/zarr.json", b'{"shape": [1]}')
    (incoming / "empty.zarr").mkdir()
    assert watch.after(100) == []
    (incoming / "a.tmp").rename(incoming / "a.tif")
    assert watch.after(2) == ["a.tif"]


def test_subfolders_are_searched_in_order_and_filtered(incoming, tiff):
    deepest = "/".join("12345678")
    for name in ("x2.tif", "2020/06/x1.tif", "y.tif", f"{deepest}/x.tif", f"{deepest}/9/x.tif"):
        put(incoming / name, tiff)
    found = Watched(incoming, include="x*").after(2)
    assert found == [f"{deepest}/x.tif", "2020/06/x1.tif", "x2.tif"]


def test_a_landsat_folder_waits_for_its_mtl_and_bands(incoming, watch, tiff):
    folder = incoming / "scene"
    bands(folder, JUNE, tiff, [4])
    assert watch.after(20) == []
    mtl(folder, JUNE)
    for size in range(3):  # a slow download outlasts the patience
        put(folder / f"{JUNE}_B5.TIF.part", tiff[:size])
        assert watch.after(20) == []
    (folder / f"{JUNE}_B5.TIF.part").unlink()
    bands(folder, JUNE, tiff, [5])
    assert watch.after(2) == ["scene"]
    assert all(watch.agrees(x, "scene") for x in ("scene", "scene/", f"scene/{JUNE}_MTL.txt"))
    put(folder / f"{JUNE}_thumb.jpeg", b"late")
    assert watch.after(100) == []
    for path in sorted(folder.iterdir()):
        path.unlink()
        assert watch.after(100) == []


@pytest.mark.parametrize("within", ["", "2020/06/"])
def test_loose_landsat_files_are_a_scene_per_mtl(incoming, watch, tiff, within):
    folder = incoming / within
    bands(folder, JUNE, tiff)
    assert watch.after(100) == []
    mtl(folder, JUNE)
    put(folder / f"{JUNE}_MTL.xml", b"<a/>")
    put(folder / f"{JUNE}_stac.json", json.dumps(item(JUNE)).encode())
    assert watch.after(2) == [f"{within}{JUNE}_MTL.txt"]
    assert watch.agrees(f"{within}{JUNE}_MTL.xml", f"{within}{JUNE}_MTL.txt")
    bands(folder, JULY, tiff)
    mtl(folder, JULY)
    assert watch.after(2) == [f"{within}{JULY}_MTL.txt"]
    (folder / f"{JUNE}_MTL.txt").unlink()
    assert watch.after(100) == []


def test_the_last_scene_left_in_a_folder_is_not_new(incoming, watch, tiff):
    for name in (JUNE, JULY):
        bands(incoming / "batch", name, tiff)
        mtl(incoming / "batch", name)
    assert len(watch.after(2)) == 2
    for path in incoming.glob(f"batch/{JUNE}*"):
        path.unlink()
    assert watch.after(100) == []


@pytest.mark.parametrize("name", ["own2", "own3", "foreign2", "foreign3"])
def test_a_store_that_lacks_a_file_is_not_whole(incoming, stores, name):
    path = shutil.copytree(stores / name, incoming / "a.zarr")
    assert Watched(incoming).after(2) == ["a.zarr"]
    files = [p for p in path.rglob("*") if p.is_file()]
    optional = {".zmetadata"} | ({".zattrs"} if name == "foreign2" else set())
    for file in (f for f in files if f.name not in optional and "spatial_ref" not in f.parts):
        data = file.read_bytes()
        file.unlink()
        assert Watched(incoming).after(2) == [], file
        file.write_bytes(data)
    put(path / "unfinished.json", b"{}")
    assert Watched(incoming).after(2) == []


def test_a_change_deep_in_a_store_is_noticed(incoming, watch, stores):
    path = shutil.copytree(stores / "own3", incoming / "a", copy_function=shutil.copy)
    data = (chunk := path / "red/c/0/0").read_bytes()
    chunk.write_bytes(data[:20])
    assert watch.after(2) == [] and watch.after(28) == ["a"]
    chunk.write_bytes(data)
    assert watch.after(10) + watch.after(2) == ["a"]
    assert watch.agrees("a/zarr.json", "a")


def test_a_sen3_folder_waits_for_what_its_manifest_lists(incoming, watch):
    listed = '<byteStream size="9">\n<fileLocation locatorType="URL" href="./S8_BT_in.nc"/>'
    put(incoming / "a.SEN3/xfdumanifest.xml", f"<xfdu:XFDU>{listed}</xfdu:XFDU>".encode())
    put(incoming / "a.SEN3/S8_BT_in.nc", b"a b c")
    assert watch.after(20) == []
    put(incoming / "a.SEN3/S8_BT_in.nc", b"a b c d e")
    assert watch.after(2) + watch.after(2) == ["a.SEN3"]
    assert watch.agrees("a.SEN3/xfdumanifest.xml", "a.SEN3")


def test_an_item_waits_for_its_assets_which_are_not_scenes(incoming, watch, tiff):
    put(incoming / "a.json", json.dumps(item("a", href="./a/red.tif")).encode())
    assert watch.after(20) == []
    put(incoming / "a/red.tif", tiff)
    assert watch.after(6) + watch.after(100) == ["a.json"] and watch.agrees("a.json", "a.json")


def test_a_folder_of_bands_named_for_roles_is_one_scene(incoming, watch, tiff):
    put(incoming / "a/red.tif", tiff)
    put(incoming / "a/nir.tif", tiff)
    assert watch.after(2) == [] and watch.after(28) == ["a"]


def test_links_fifos_and_odd_names_stop_nothing(incoming, watch, tiff, caplog):
    put(incoming.parent / "secret/b.tif", tiff)
    put(incoming / "real/a.tif", tiff)
    put(incoming / os.fsdecode(b"\xff.tif"), tiff)
    for name, target in {"out": "../secret", "up": ".", "self": "self", "twin": "real"}.items():
        (incoming / name).symlink_to(target)
    os.mkfifo(incoming / "pipe.tif")
    assert watch.after(2) == ["out", "real/a.tif", "self", "up"]
    assert watch.agrees("twin/a.tif", "real/a.tif")
    assert len(caplog.records) == 1
    for name in ("pipe.tif", os.fsdecode(b"\xff.tif"), "absent.tif", "a\0b", "x" * 300):
        with pytest.raises(InputError):
            identify(f"{incoming}/{name}", watch.roots)
    for name in ("out/b.tif", "out/absent.tif", "../secret/b.tif"):
        with pytest.raises(InputError, match="is outside"):
            identify(f"{incoming}/{name}", watch.roots)


def test_an_unreadable_folder_is_offered_so_that_its_job_says_why(incoming, watch, monkeypatch):
    def listdir(path, real=os.listdir):
        if path.endswith("locked"):  # permissions do not bind root
            raise PermissionError(13, "Permission denied")
        return real(path)

    (incoming / "locked").mkdir()
    put(incoming / "z.tif", b"not a tiff")
    monkeypatch.setattr(os, "listdir", listdir)
    assert watch.after(2) == ["z.tif"] and watch.after(28) == ["locked"]


def test_a_full_queue_loses_nothing_and_checks_nothing_twice(incoming, watch, tiff, monkeypatch):
    checked, real = [], listed_files.open_file
    monkeypatch.setattr(listed_files, "open_file", lambda path: checked.append(path) or real(path))
    for name in "cab":
        put(incoming / f"{name}.tif", tiff)
    watch.intake.room = 1
    assert watch.after(2) == ["a.tif"] and watch.after(50) == []
    watch.intake.room = 9
    assert watch.after(1) == ["b.tif", "c.tif"] and len(checked) == 3


def test_old_scenes_are_left_alone_and_deleted_ones_forgotten(incoming, watch, monkeypatch):
    for number in range(50):
        put(incoming / f"{number}.zarr/zarr.json", b"{}")
        os.utime(incoming / f"{number}.zarr/zarr.json", (1e9, 1e9))
    assert len(watch.after(30)) == 50
    restarted = Watched(incoming, watch.intake)
    assert restarted.after(1) == []
    listed, real = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda path: listed.append(path) or real(path))
    assert restarted.after(1000) == [] and listed == [str(incoming)] * 2
    for path in incoming.glob("*.zarr"):
        shutil.rmtree(path)
    assert restarted.after(1) == [] and not restarted.source._scenes


def test_a_slow_listing_lengthens_the_interval(watch, monkeypatch):
    monkeypatch.setattr(listing.Disk, "entries", lambda *_: time.sleep(0.1) or [])
    watch.after(1)
    assert watch.pause >= 1.9


def test_the_folder_is_made_once_and_only_within_one_that_exists(tmp_path):
    def source(path):
        pipeline = Pipeline(name="a", watch=str(path), products="/products")
        return sources_of(pipeline, MemoryIntake(), tmp_path / "state")[0]

    made = source(tmp_path / "new")
    assert not any(tmp_path.iterdir()) and made.look() == 1
    (tmp_path / "new").rmdir()
    for broken in (made, source(tmp_path / "unmounted/new")):
        with pytest.raises(TilestreamError, match="cannot list .*new: No such file"):
            broken.look()


def test_a_prefix_is_polled_as_a_folder_is_watched(incoming, stores, tiff):
    shutil.copytree(stores / "own3", incoming / "2020/a.zarr")
    chunk = (incoming / "2020/a.zarr/red/c/0/0").rename(incoming.parent / "chunk")
    bands(incoming / "b", JUNE, tiff)
    mtl(incoming / "b", JUNE)
    put(incoming / "c d.tif", tiff)
    with s3() as bucket:
        watch = Watched(bucket.upload(incoming))
        assert watch.after(2) == ["b", "c d.tif"] and watch.source.arriving
        bucket.upload(chunk, "incoming/2020/a.zarr/red/c/0/0")
        assert watch.after(2) + watch.after(2) == ["2020/a.zarr"] and watch.pause == 60
        assert not [r for r in bucket.requests if r.method == "GET" and ".tif" in r.path.lower()]
        assert watch.agrees("2020/a.zarr/", "2020/a.zarr") and watch.agrees("c d.tif", "c d.tif")
        assert watch.agrees(f"b/{JUNE}_MTL.txt", "b")
        with pytest.raises(InputError, match="does not exist"):
            identify(f"{watch.place}/absent.tif", watch.roots)

        bucket.fail(status=403)
        for ask in (watch.source.look, lambda: identify(f"{watch.place}/b", watch.roots)):
            with pytest.raises(TilestreamError, match="cannot fetch s3://") as failure:
                ask()
            assert not isinstance(failure.value, InputError) and "dummy" not in str(failure.value)
        bucket.heal()
        bucket.upload(incoming / "c d.tif", "incoming/e.tif")
        assert watch.after(2) == ["e.tif"]


def test_a_web_scene_is_identified_without_a_request():
    roots = Roots(["http://127.0.0.1:1/scenes"])
    found = identify("http://127.0.0.1:1/scenes/a.zarr/?key=1", roots)
    assert found == identify("http://127.0.0.1:1/scenes/a.zarr?key=1", roots)
    with pytest.raises(InputError, match="is outside"):
        identify("http://127.0.0.1:1/other/a.zarr", roots)


def test_real_downloads_are_grouped_and_whole(data):
    data.require("landsat*", "aatsr-slstr/ATS*", "modis/MOD11[A_]*")
    watch = Watched(data.folder.resolve(), include=["L*", "l*", "ATS*", "MOD11*"])
    found = watch.after(2)
    assert {
        "landsat-c1-scenes/LT05_L1TP_090085_19970406_20161231_01_T1.tar.gz",
        "landsat-c2-l1/LC08_cube.tiff",
        "landsat-c2-l1/LC09_L1TP_112081_20220209_20220209_02_T1.tar",
        "landsat-c2-l2/LC08_L2SP_001062_20201031_20201106_02_T2",
        "landsat-flathead/le7_fmask",
        "landsat-marburg-dem/LE07_L1TP_195025_20010730_20170204_01_T1_MTL.txt",
        "landsat5-para-dem",
    } <= {*found}
    found += watch.after(28)
    assert not [name for name in found if Path(name).suffix == ".TIF"]
    assert sum("newyork" in name for name in found) == len([*data.glob("landsat8-newyork*/L*")])
    assert all(watch.agrees(name, name) for name in found)
