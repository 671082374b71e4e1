"""Whenever a run dies, the next one finishes the mosaic as if nothing had happened."""

import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import numpy as np
import pytest

import tilestream
from tests.mosaics.made import CITY, UTM, assert_same, field, plain, read
from tests.scenes import files
from tilestream.io.storage.destination import FolderDestination

pytestmark = pytest.mark.slow

# Dies just before the nth file whose path holds a text is put in its place.
VICTIM = """
import itertools, os, pathlib, signal, sys, tilestream
from tests.mosaics.made import CITY
from tilestream.mosaics.storage.store import Store
Store._journal_due = property(lambda store: 0, lambda store, due: None)  # after every step
text, nth, out, *scenes = sys.argv[1:]
replace, calls = pathlib.Path.replace, itertools.count(1)
def dying(path, target):
    if text in str(target) and next(calls) == int(nth):
        os.kill(os.getpid(), signal.SIGKILL)
    return replace(path, target)
pathlib.Path.replace = dying
tilestream.mosaic(scenes, out, threads=1, **CITY)
"""


@pytest.mark.parametrize(
    ("exists", "text", "nth"),
    [(False, ".partial/lst_mean/c/", 3), (True, "out.zarr/lst_mean/c/", 2)],
    ids=["computing", "merging"],
)
def test_after_kill_9_the_same_command_finishes_alike(season, early, whole, out, exists, text, nth):
    if exists:
        shutil.copytree(early, out)
    line = [sys.executable, "-c", VICTIM, text, str(nth), out, *season]
    done = subprocess.run(line, cwd=Path(__file__).parents[2], capture_output=True, timeout=120)
    assert done.returncode == -signal.SIGKILL, done.stderr
    assert (out / "unfinished.json").exists() == out.exists() == exists
    stats = tilestream.mosaic(season, out, **CITY).stats
    assert exists or stats.resumed_tiles
    assert_same(files(out), files(whole))
    assert list(out.parent.iterdir()) == [out]


def test_an_interrupted_run_is_resumed_only_for_the_same_scenes(season, early, out):
    def interrupt(progress):
        if progress.done == progress.total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tilestream.mosaic(season, out, progress=interrupt, **CITY)
    assert not out.exists() and any(out.parent.glob("*.partial/count/c/*"))
    tilestream.mosaic(season[:3], out, **CITY)
    assert_same(out, early)


@contextmanager
def keeping_wrecks(out, folder):
    """Copies what a crash would leave, before each file of the mosaic is moved in or removed."""
    numbers = count()
    move, remove = FolderDestination._move, FolderDestination.remove

    def keep():
        shutil.copytree(out.parent, folder / f"wreck-{next(numbers):03}")

    def moving(place, keys):
        for key in keys:
            keep()
            move(place, [key])

    def removing(place, where, keys):
        for key in sorted(keys):
            keep()
            remove(place, where, [key])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FolderDestination, "_move", moving)
        patch.setattr(FolderDestination, "remove", removing)
        yield


@pytest.fixture(scope="module")
def wrecks(tmp_path_factory):
    """What a crash would leave at each step of a merge that changes, removes and adds chunks."""
    folder = tmp_path_factory.mktemp("wrecks")
    a, b, c, d = (
        field(folder / name, np.full((6, 8), month), f"2020-0{month}-0{n}")
        for n, (name, month) in enumerate(zip("abcd", (1, 2, 1, 3), strict=True), 1)
    )
    out, bounds = folder / "live/out.zarr", (400000, 5599820, 409000, 5600000)
    plain([a, b], out, bounds=bounds, period="month", **UTM)
    before = files(out)
    with keeping_wrecks(out, folder):
        tilestream.mosaic([c, d], out, remove="b")
    return sorted(folder.glob("wreck-*")), [c, d], before, files(out)


def test_a_merge_cut_short_at_any_step_is_finished_or_undone(wrecks, tmp_path):
    folders, scenes, before, after = wrecks
    assert len(folders) > 15
    for n, folder in enumerate(folders):
        out = shutil.copytree(folder, tmp_path / folder.name) / "out.zarr"
        read(out).load()
        is_recorded = (out / "catalog/scenes.json").read_bytes() == after["catalog/scenes.json"]
        if n % 2:
            tilestream.mosaic(scenes, out, remove="b")
        else:
            tilestream.mosaic([], out)
        assert_same(files(out), after if n % 2 or is_recorded else before)


@pytest.fixture
def small(tmp_path):
    """A mosaic of two months, in a folder of its own."""
    days = "2020-01-01", "2020-01-20", "2020-02-02"
    scenes = [field(tmp_path / day, np.full((6, 8), n), day) for n, day in enumerate(days)]
    plain(scenes, tmp_path / "live/out.zarr", period="month", **UTM)
    return tmp_path / "live/out.zarr"


def test_a_rebuild_cut_short_at_any_step_is_finished_without_its_scenes(small, tmp_path):
    change = {"rebuild": True, "period": "year", "reduce": "latest"}
    before = files(small)
    for scene in tmp_path.glob("2020-*"):
        shutil.rmtree(scene)
    with keeping_wrecks(small, tmp_path):
        tilestream.mosaic([], small, **change)
    folders = sorted(tmp_path.glob("wreck-*"))
    assert len(folders) > 10
    for folder in folders:
        plainly = shutil.copytree(folder, tmp_path / "plainly" / folder.name) / "out.zarr"
        tilestream.mosaic([], plainly)
        assert files(plainly) in (before, files(small))
        tilestream.mosaic([], folder / "out.zarr", **change)
        assert_same(files(folder / "out.zarr"), files(small))


def test_a_pruning_cut_short_at_any_step_leaves_no_listed_observation_missing(small, tmp_path):
    before = files(small)
    with keeping_wrecks(small, tmp_path):
        tilestream.prune(small, before="2020-02")
    folders = sorted(tmp_path.glob("wreck-*"))
    assert len(folders) > 3
    for folder in folders:
        assert not tilestream.mosaic([], folder / "out.zarr").warnings
        assert files(folder / "out.zarr") in (before, files(small))


def test_a_removal_that_died_once_it_was_recorded_can_be_run_again(begun, season, monkeypatch):
    def die(place):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(FolderDestination, "tidy", die)
        tilestream.mosaic([], begun, remove="c")
    tilestream.mosaic([], begun, remove="c")
    tilestream.mosaic(season[:2], fresh := begun.with_name("fresh.zarr"), **CITY)
    assert_same(begun, fresh)
