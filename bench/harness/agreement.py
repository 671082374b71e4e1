"""Checks that two contenders gave the same results. Each stops the benchmark if they did not.

A side of a comparison is a function from an array's name to its values, with NaN for no data.
`our_store` and `peer_store` make one of a Zarr store.
"""

from functools import partial

import numpy as np
import zarr

from harness.contest import print_table
from harness.stores import step_of, unpacked

# The share of pixels that must agree, unless a race gives a reason for less. It is not all of them,
# since a pixel on the threshold of a mask or a method may fall on either side of it.
NEARLY_ALL = 0.999
UNSCALED = ("count", "quality")  # every value of these means something


def our_store(path):
    """Return the side of a product or a mosaic that tilestream wrote."""
    return partial(_read_ours, path)


def peer_store(path):
    """Return the side of a peer's store, whose arrays need not carry their scales."""
    return partial(_read_peers, path)


def _first_period(array):
    return array[0] if array.ndim == 3 else array[...]


def _read_ours(path, name):
    """Return an array's values, as its attributes describe them."""
    array = zarr.open_array(path / name, mode="r")
    stored = _first_period(array)
    if name in UNSCALED:
        return stored.clip(0)
    scale = np.float32(array.attrs.get("scale_factor", 1))
    offset = np.float32(array.attrs.get("add_offset", 0))
    return np.where(stored == array.fill_value, np.nan, stored * scale + offset)


def _read_peers(path, name):
    """Return an array's values, taking the step of packed ones from its name."""
    stored = _first_period(zarr.open_array(path / name, mode="r"))
    if name in UNSCALED or stored.dtype.kind == "f":
        return stored
    return unpacked(stored, step_of(name))


def require_agreement(ours, theirs, tolerances, least=NEARLY_ALL, against="the peer", among=None):
    """Stop unless a share of `least` of the pixels agree in each array; return the shares by name.

    `tolerances` gives the arrays' names, each with the difference that is allowed. The pixels that
    count are those of the mask `among`, or by default those where either side has a value. A pixel
    that has a value on one side alone does not agree.
    """
    shares = {}
    for name, tolerance in tolerances.items():
        our_values = np.asarray(ours(name), "f4")
        their_values = np.asarray(theirs(name), "f4")
        if our_values.shape != their_values.shape:
            raise SystemExit(f"{name} has another shape in the results of {against}")
        both_missing = np.isnan(our_values) & np.isnan(their_values)
        counted = ~both_missing if among is None else among
        if both_missing[counted].all():
            raise SystemExit(f"{name} has no data to compare with {against}")
        agrees = both_missing | (np.abs(our_values - their_values) <= tolerance)
        shares[name] = agrees[counted].mean()

    too_low = [f"{name} at {share:.2%}" for name, share in shares.items() if share < least]
    if too_low:
        raise SystemExit(
            f"the results differ from those of {against}: {least:.1%} of the pixels with data "
            f"must agree, but they do in {', '.join(too_low)}"
        )
    return shares


def compare(ours, theirs, tolerances, least=NEARLY_ALL, against="the peer", among=None):
    """Do as `require_agreement` does, and print the shares."""
    shares = require_agreement(ours, theirs, tolerances, least, against, among)
    rows = [[f"`{name}`", f"{tolerances[name]:g}", f"{shares[name]:.2%}"] for name in shares]
    print_table(["Array", "Tolerance", f"Pixels that agree with {against}"], rows)


def observed(ours, theirs):
    """Return the mask of the pixels at which either of two mosaics has an observation."""
    return (ours("count") > 0) | (theirs("count") > 0)


def compare_mosaics(ours, theirs, tolerances, least=NEARLY_ALL, against="the peer"):
    """Do as `compare` does, among the pixels that either mosaic has observed."""
    compare(ours, theirs, tolerances, least, against, among=observed(ours, theirs))


def require_same(one, other):
    """Stop unless two of tilestream's stores have the same arrays, in all their periods."""
    first = dict(zarr.open_group(one, mode="r").arrays())
    second = dict(zarr.open_group(other, mode="r").arrays())
    if not first or first.keys() != second.keys():
        raise SystemExit(f"the names of the arrays differ between {one} and {other}")
    for name, array in first.items():
        if not np.array_equal(array[...], second[name][...], equal_nan=array.dtype.kind == "f"):
            raise SystemExit(f"{name} differs between {one} and {other}")
