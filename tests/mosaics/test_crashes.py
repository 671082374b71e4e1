"""Whenever a run dies, the next one finishes the mosaic as if nothing had happened."""

import shutil
import signal
import subprocess
import sys
from itertools import count
from pathlib import Path

import numpy as np
import pytest

import tilestream
from tests.mosaics.made import CITY, UTM, assert_same, field, plain, read
from tests.scenes import files
from tilestream.io.destination import Folder

pytestmark = pytest.mark.slow

# Dies just before the nth file whose path holds a text is put in its place.
VICTIM = """
import itertools, os, pathlib, signal, sys, tilestream
from tests.mosaics.made import CITY
tilestream.mosaic
sys.modules["tilestream.mosaics.store"].JOURNAL_SECONDS = 0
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
    [(False, ".partial/1/lst_mean/c/", 1), (True, "out.zarr/lst_mean/c/", 2)],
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


@pytest.fixture(scope="module")
def wrecks(tmp_path_factory):
    """What a crash would leave at each step of a merge that changes, removes and adds chunks."""
    folder, numbers = tmp_path_factory.mktemp("wrecks"), count()
    a, b, c, d = (
        field(folder / name, np.full((6, 8), month), f"2020-0{month}-0{n}")
        for n, (name, month) in enumerate(zip("abcd", (1, 2, 1, 3), strict=True), 1)
    )
    out, bounds = folder / "live/out.zarr", (400000, 5599820, 409000, 5600000)
    plain([a, b], out, bounds=bounds, period="month", **UTM)
    before, move = files(out), Folder._move

    def watched(place, keys):
        for key in keys:
            shutil.copytree(out.parent, folder / f"wreck-{next(numbers):03}")
            move(place, [key])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Folder, "_move", watched)
        tilestream.mosaic([c, d], out, remove="b")
    return sorted(folder.glob("wreck-*")), [c, d], before, files(out)


def test_a_merge_cut_short_at_any_step_is_finished_or_undone(wrecks, tmp_path):
    folders, scenes, before, after = wrecks
    assert len(folders) > 15
    for n, folder in enumerate(folders):
        out = shutil.copytree(folder, tmp_path / folder.name) / "out.zarr"
        read(out).load()
        if n % 2:
            tilestream.mosaic(scenes, out, remove="b")
        else:
            tilestream.mosaic([], out)
        assert_same(files(out), after if n % 2 else before)


def test_a_removal_that_died_once_it_was_recorded_can_be_run_again(begun, season, monkeypatch):
    def die(place):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Folder, "tidy", die)
        tilestream.mosaic([], begun, remove="c")
    tilestream.mosaic([], begun, remove="c")
    tilestream.mosaic(season[:2], fresh := begun.with_name("fresh.zarr"), **CITY)
    assert_same(begun, fresh)
