"""Mosaics on object storage, which is moto's server on loopback."""

import json
import os
import shutil
import time
from unittest import mock

import fsspec
import numpy as np
import pytest

import tilestream
from tests.mosaics.made import UTM, arrays, assert_same, content, field, plain, without_sources
from tests.scenes import files
from tests.servers import DROP, http, s3
from tilestream import TilestreamError
from tilestream.io.storage import lease
from tilestream.model.errors import BusyError

GRID = UTM | {"bounds": (400000, 5599820, 400240, 5600000), "period": "month"}


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    """Three scenes, and on a disk the mosaic of the first and the mosaic of all."""
    folder, values = tmp_path_factory.mktemp("local"), np.random.default_rng(0).random((3, 6, 8))
    days = "2020-06-01", "2020-06-02", "2020-07-01"
    scenes = [field(folder / f"{d}.zarr", v, d) for v, d in zip(values, days, strict=True)]
    for n in (1, 3):
        plain(scenes[:n], folder / f"{n}.zarr", **GRID)
    return scenes, folder / "1.zarr", folder / "3.zarr"


@pytest.fixture
def bucket():
    with s3() as server:
        server.out = f"{server.url}/out.zarr"
        yield server


def held(bucket):
    """All that the bucket holds, so that a leftover lock or staged chunk shows."""
    found = bucket.fs.cat(bucket.fs.find(bucket.url))
    named = {key.split("/", 1)[1].removeprefix("out.zarr/"): data for key, data in found.items()}
    return without_sources(named)


def lock(bucket, age):
    holder = {"host": "elsewhere", "pid": 1, "id": "theirs", "renewed": time.time() - age}
    bucket.fs.pipe_file(f"{bucket.out}.lock", json.dumps(holder).encode())


@pytest.mark.slow
def test_a_slow_bucket_gets_the_same_bytes_as_a_disk(bucket, local, tmp_path):
    (scenes, first, whole), bucket.delay = local, 0.002
    plain(scenes[0], bucket.out, **GRID)
    tilestream.mosaic(scenes, bucket.out)
    assert_same(held(bucket), whole)
    assert tilestream.mosaic(scenes, bucket.out).up_to_date
    assert len(tilestream.info(bucket.out)["scenes"]) == 3
    assert tilestream.export(bucket.out, tmp_path / "a.tif", period="2020-07").exists()
    tilestream.mosaic([], bucket.out, remove=scenes[1:])
    assert_same(held(bucket), first)


def test_any_fsspec_url_takes_overviews_updates_and_overwrites(local, out):
    scenes, url = local[0], "memory://mosaics/out.zarr"
    wide = GRID | {"bounds": (400000, 5599820, 409000, 5600000)}
    plain(scenes[:2], out, **wide)
    plain(scenes, url, **GRID)
    plain(scenes[0], url, overwrite=True, **wide)
    tilestream.mosaic(scenes[1], url)
    found = dict(fsspec.get_mapper(url))
    fsspec.filesystem("memory").rm("/mosaics", recursive=True)
    assert_same(found, files(out))


@pytest.mark.slow
def test_a_passing_failure_is_ridden_out(bucket, local):
    scenes, first, whole = local
    bucket.upload(first, "out.zarr")
    bucket.fail(1, method="PUT", path="partial/field_mean/c/", status=DROP)
    bucket.fail(1, method="PUT", path="out.zarr/count/c/")
    bucket.fail(1, method="GET", path="out.zarr/count/c/")
    with mock.patch.dict(os.environ, AWS_MAX_ATTEMPTS="3"):
        tilestream.mosaic(scenes, bucket.out)
    assert_same(held(bucket), whole)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("exists", "method", "path"),
    [
        (False, "PUT", "out.zarr/zarr.json"),
        (True, "GET", "out.zarr/count/c/"),
        (True, "PUT", "out.zarr/count/c/1"),
    ],
)
def test_after_a_lasting_failure_the_same_command_finishes(bucket, local, exists, method, path):
    scenes, first, whole = local
    if exists:
        bucket.upload(first, "out.zarr")
    bucket.fail(method=method, path=path, status=403)
    with pytest.raises(TilestreamError, match="cannot write s3://"):
        plain(scenes, bucket.out, **GRID)
    bucket.heal()
    found = held(bucket)
    assert ("zarr.json" in found) == exists
    assert "unfinished.json" in found or content(first).items() <= found.items()
    plain(scenes, bucket.out, **GRID)
    assert_same(held(bucket), whole)


@pytest.mark.slow
def test_a_second_writer_waits_for_the_lease_to_lapse(bucket, local):
    scenes, first, _ = local
    lock(bucket, age=5)
    with pytest.raises(BusyError, match="on elsewhere"):
        plain(scenes[0], bucket.out, **GRID)
    assert list(held(bucket)) == ["out.zarr.lock"]
    lock(bucket, age=125)
    plain(scenes[0], bucket.out, **GRID)
    assert_same(held(bucket), first)


@pytest.mark.slow
@pytest.mark.parametrize("stalled", [False, True])
def test_a_writer_that_lost_its_lease_leaves_the_next_one_alone(
    bucket, local, monkeypatch, stalled
):
    scenes, first, _ = local
    bucket.upload(first, "out.zarr")
    theirs = {}

    def take_over(progress):
        if not theirs:
            lock(bucket, age=0)
            bucket.fs.pipe_file(f"{bucket.out}.partial/count/c/9/0/0", b"theirs")
            theirs.update(held(bucket))
            if stalled:
                monkeypatch.setattr(lease, "LAPSE_SECONDS", 0)

    with pytest.raises(TilestreamError, match="another run has taken over"):
        tilestream.mosaic(scenes, bucket.out, progress=take_over, threads=1)
    found = held(bucket)
    assert "unfinished.json" not in found and "out.zarr.partial/catalog/stac.json" not in found
    assert all(found[key] == data for key, data in theirs.items() if ".partial/unf" not in key)
    assert not stalled or "out.zarr.partial/count/c/1/0/0" not in found


@pytest.mark.slow
def test_scenes_may_be_urls(bucket, local, out, tmp_path):
    scenes, _, whole = local
    plain([bucket.upload(scene) for scene in scenes[::2]], out, observations="drop", **GRID)
    with http(shutil.copytree(scenes[1], tmp_path / "web" / scenes[1].name).parent) as web:
        bucket.fail(method="GET", path="field/c/", status=403)
        with pytest.raises(TilestreamError, match="2020-06-01.zarr"):
            tilestream.mosaic(f"{web.url}/{scenes[1].name}", out)
        bucket.heal()
        tilestream.mosaic(f"{web.url}/{scenes[1].name}", out)
    assert_same(arrays(out), arrays(whole))
