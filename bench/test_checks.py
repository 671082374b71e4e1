"""Each race's check passes on results that agree, and stops the race if any one array does not."""

from contextlib import contextmanager

import cluster
import coarse
import cover_method
import europe
import fsspec
import mosaic
import numpy as np
import pytest
import remote
import standard
import tes
import test_chains
import updates
import xarray as xr
import yardstick
import zarr
from harness import agreement
from harness.agreement import our_store, peer_store
from harness.stores import NODATA, step_of
from peers.indices import FLOATS

SHAPE = 1, 10, 10
COUNT = remote.DAYS


def write(path, names):
    """Write a store with the same values in every pixel, which either side could have written."""
    group = zarr.open_group(path, mode="w")
    for name in names:
        if name in FLOATS:
            group.create_array(name, data=np.full(SHAPE, 0.5, "f4"), fill_value=np.nan)
        else:
            step = 1 if name.endswith("count") else step_of(name)
            counts = np.full(SHAPE, COUNT, "i2")
            group.create_array(
                name, data=counts, fill_value=NODATA, attributes={"scale_factor": step}
            )
    return path


@contextmanager
def spoilt(store, name, tolerance):
    """Move a tenth of an array just beyond a tolerance, and expect that to stop the race."""
    array = zarr.open_array(store / name)
    sound = array[...]
    if name in FLOATS:
        array[:, 0] += 1.1 * tolerance
    else:
        array[:, 0] += round(tolerance / step_of(name)) + 1
    with pytest.raises(SystemExit, match=f"differ.*{name}|{name} differs"):
        yield
    array[...] = sound


def check_tes(ours, theirs):
    tes.check(our_store(ours), peer_store(theirs))


def check_chain(ours, _):
    standard.check_product(ours.parent, standard.CHAIN_TOLERANCES)


def check_indices(ours, _):
    standard.check_product(ours.parent, standard.INDEX_TOLERANCES)


@pytest.mark.parametrize(
    ("check", "tolerances"),
    [
        pytest.param(check_chain, standard.CHAIN_TOLERANCES, id="chain"),
        pytest.param(check_indices, standard.INDEX_TOLERANCES, id="indices"),
        pytest.param(check_tes, tes.TOLERANCES, id="tes"),
        pytest.param(coarse.check_peer, coarse.PEER_TOLERANCES, id="coarse"),
        pytest.param(remote.check_peer, remote.TOLERANCES, id="remote"),
        pytest.param(mosaic.check_peer, mosaic.PEER_TOLERANCES, id="mosaic"),
        pytest.param(mosaic.check_release, mosaic.RELEASE_TOLERANCES, id="release"),
        pytest.param(europe.check_peer, europe.TOLERANCES, id="europe"),
        pytest.param(agreement.require_same, {"lst_mean": 0, "count": 0}, id="daemon"),
    ],
)
def test_two_stores(tmp_path, check, tolerances):
    ours = write(tmp_path / "ours.zarr", tolerances)
    theirs = write(tmp_path / "peer.zarr", tolerances)
    check(ours, theirs)
    for name, tolerance in tolerances.items():
        with spoilt(ours, name, tolerance):
            check(ours, theirs)


def test_every_contender_of_the_yardstick(tmp_path):
    stores = [write(tmp_path / name, yardstick.TOLERANCES) for name in yardstick.STORES.values()]
    assert yardstick.check(tmp_path) == 1
    for store in stores:
        name = "ndvi" if "estimating" in store.name else "lst"
        with spoilt(store, name, yardstick.TOLERANCES[name]):
            yardstick.check(tmp_path)


def test_a_mosaic_against_the_mean_of_its_parts(tmp_path):
    counts = [name.replace("_mean", "_count") for name in coarse.OWN_TOLERANCES]
    part = write(tmp_path / "part.zarr", {*coarse.OWN_TOLERANCES, *counts})
    whole = write(tmp_path / "whole.zarr", coarse.OWN_TOLERANCES)
    coarse.check_mean_of(whole, {part: 1})
    with spoilt(whole, "lst_mean", coarse.OWN_TOLERANCES["lst_mean"]):
        coarse.check_mean_of(whole, {part: 1})


def test_an_updated_mosaic_and_one_from_a_cluster(tmp_path):
    store = write(tmp_path / "mosaic.zarr", updates.ARRAYS)
    disk = fsspec.filesystem("file")
    values = updates.first_chunk(store)
    chunks = cluster.chunks(disk, str(store))
    updates.check(store, values)
    cluster.check_chunks(disk, str(store), chunks)

    zarr.open_array(store / "count")[0, 0, 0] += 1
    with pytest.raises(SystemExit, match="differs"):
        updates.check(store, values)
    with pytest.raises(SystemExit, match="differs"):
        cluster.check_chunks(disk, str(store), chunks)


@pytest.mark.parametrize(
    "row", ["1,6,0.5,0,1,0.1", "1,5,0.50001,0,1,0.1", "1,5,0.5,0,1,nan", "3,5,0.5,0,1,0.1"]
)
def test_tables_by_zone(tmp_path, row):
    ours = tmp_path / "ours.csv"
    theirs = tmp_path / "peer.csv"
    ours.write_text("zone,count,mean,min,max,std\n1,5,0.5,0,1,0.1\n2,0,,,,\n")
    theirs.write_text("1,5,0.5,0,1,0.1\n2,0,nan,inf,-inf,nan\n")
    assert standard.check_zones(ours, theirs) == 0
    theirs.write_text(row)
    with pytest.raises(SystemExit, match="differ"):
        standard.check_zones(ours, theirs)


@pytest.mark.parametrize("wrong", [0.9803, np.nan])
def test_one_pixel_of_the_cover_method(wrong):
    ours = np.full((100, 100), 0.98)
    theirs = ours.copy()
    cover_method.check(ours, theirs)
    theirs[0, 0] = wrong
    with pytest.raises(SystemExit, match="differ"):
        cover_method.check(ours, theirs)


@pytest.mark.parametrize(
    ("peer", "right", "wrong"),
    [
        ("Numba", np.int16(15000), np.int16(15002)),
        ("Numba", np.int16(15000), np.int16(NODATA)),
        ("GDAL", 300.0, 300.04),
        ("pylandtemp", 301.0, 300.1 + test_chains.PYLANDTEMP_TOLERANCE),
    ],
)
def test_chains_in_memory(peer, right, wrong):
    product = xr.Dataset({"lst": (("y", "x"), np.full((10, 10), 300.0))})
    result = np.full((10, 10), right)
    test_chains.check(product, [result], {"lst": 0.02}, peer)
    result[0, 0] = wrong
    with pytest.raises(SystemExit, match="differ"):
        test_chains.check(product, [result], {"lst": 0.02}, peer)


def test_results_without_data_do_not_agree():
    empty = {"lst": np.full((2, 2), np.nan)}
    with pytest.raises(SystemExit, match="no data"):
        agreement.require_agreement(empty.get, empty.get, {"lst": 1})
