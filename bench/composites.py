"""Writes a peer's composite as tilestream does, but for the overviews, and compares the two."""

import numpy as np
import zarr
from zarr.codecs import BloscCodec

CHUNK, STEP, NODATA = 1024, 1e-4, -32768
LST_STEP = 0.02  # K
CODEC = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")


def create(path, shape, names):
    group = zarr.open_group(path, mode="w")
    layout = {"shape": (1, *shape), "chunks": (1, CHUNK, CHUNK), "compressors": [CODEC]}
    return {
        name: group.create_array(
            name, dtype="i2", fill_value=0 if name == "count" else NODATA, **layout
        )
        for name in names
    }


def packed(values):
    return np.fmax(np.rint(values * np.float32(1 / STEP)), NODATA).astype("i2")


def read(path, name):
    """Values in their units, with NaN for no-data. The peers' arrays carry no scale."""
    array = zarr.open_array(path / name, mode="r")
    stored = array[0]
    if name == "count":
        return stored.clip(0)
    scale = array.attrs.get("scale_factor", 1 if name.endswith("_mode") else STEP)
    values = stored * np.float32(scale) + np.float32(array.attrs.get("add_offset", 0))
    return np.where(stored == array.fill_value, np.nan, values)


def read_yardstick(path, name):
    """As `read`, for the peers of shared/yardstick, whose arrays have no time axis."""
    stored = zarr.open_array(path / name, mode="r")[:]
    if name == "count":
        return stored
    step = LST_STEP if name.startswith("lst") else STEP
    return np.where(stored == NODATA, np.nan, stored * np.float32(step))


def compare(ours, theirs, tolerances, least, read_theirs=read, against="the peer"):
    """Stop unless a share of `least` of the pixels with data agree, in each array.

    Pixels on the edge of a gap may fall on either side of it, so only most have to agree.
    `read_theirs(theirs, name)` gives the other side's values, as `read` does.
    """
    seen = (read(ours, "count") > 0) | (read_theirs(theirs, "count") > 0)
    if not seen.any():
        raise SystemExit(f"{ours} has no data to compare")
    print(f"\n| Array | Tolerance | Pixels that agree with {against} |\n|---|---|---|")
    shares = []
    for name, tolerance in tolerances.items():
        a = read(ours, name)[seen].astype("f4")
        b = read_theirs(theirs, name)[seen].astype("f4")
        both_missing = np.isnan(a) & np.isnan(b)
        shares.append(np.mean(both_missing | (np.abs(a - b) <= tolerance)))
        print(f"| `{name}` | {tolerance:g} | {shares[-1]:.2%} |", flush=True)
    if not all(share >= least for share in shares):
        raise SystemExit(f"the results differ: {least:.1%} of the pixels with data must agree")


def require_same(one, other, names):
    """Stop unless two of tilestream's mosaics have the same values in these arrays."""
    for name in names:
        if not np.array_equal(read(one, name), read(other, name), equal_nan=True):
            raise SystemExit(f"{name} differs between {one} and {other}")
