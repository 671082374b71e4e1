"""What names and metadata say about a product of Sentinel-2 or of HLS.

From processing baseline 04.00, ESA adds 1000 to each count of reflectance. The date does not tell,
since old scenes were processed again, and some catalogues have taken the 1000 off.
"""

import re
from collections.abc import Iterable
from dataclasses import replace

from tilestream.model.scene import Band

SCALE = 1e-4
OFFSET = -0.1  # of the reflectance, from baseline 04.00
SATURATED = 65535
_FIRST_WITH_OFFSET = 400

HLS_ID = re.compile(r"HLS\.(?P<product>[LS]30)\.T\w{5}\.\d{7}T\d{6}(\.v\d\.\d)?", re.I)
# ESA's and Earth Search's ids, and ESA's names of files: T33TWM_20230815T095031_B04_10m.
_SENTINEL_2_ID = re.compile(
    r"(?<![a-z0-9])(s2[a-d]_(msil(1c|2a)|t?\d\d?[a-z]{3})_\d{8}|t\d\d[a-z]{3}_\d{8}t\d{6}_b)", re.I
)
_SCL = re.compile(r"(.*[\W_])?scl(_\d\dm)?", re.I)
_BASELINE_IN_NAME = re.compile(r"(?<![a-z0-9])n(0\d)\.?(\d\d)(?![a-z0-9])", re.I)


def sensor_name_in(names: Iterable[str]) -> str | None:
    """Return the name of the sensor, if the names of a scene and its bands are of these."""
    names = [name.lower() for name in names]
    products = {match["product"] for match in map(HLS_ID.search, names) if match}
    if products:
        return f"hls-{products.pop()}" if len(products) == 1 else None
    if "b8a" in names:
        return "hls-s30" if "fmask" in names else "sentinel-2"
    if any(_SENTINEL_2_ID.search(name) or _SCL.fullmatch(name) for name in names):
        return "sentinel-2"
    return None


def offset_of_baseline(baseline: str) -> float | None:
    """Return the offset of a baseline such as `05.09`, or None if that is not one."""
    match = re.fullmatch(r"N?(\d\d?)\.(\d\d?)", baseline.strip())
    if match is None:
        return None
    return OFFSET if int(match[1]) * 100 + int(match[2]) >= _FIRST_WITH_OFFSET else 0.0


def offset_in_names(names: Iterable[str]) -> float | None:
    """Return the offset that some names agree on: by `N0509`, or Earth Engine's `HARMONIZED`."""
    text = " ".join(names)
    if "harmonized" in text.lower():
        return 0.0
    baselines = _BASELINE_IN_NAME.findall(text)
    offsets = {offset_of_baseline(f"{major}.{minor}") for major, minor in baselines}
    return offsets.pop() if len(offsets) == 1 else None


def with_offset(band: Band, offset: float) -> Band:
    """Give a band of whole counts the scale of reflectance, and an offset. Floats are left."""
    if band.raster.dtype.kind not in "iu":
        return band
    scale = SCALE if band.scale == 1 else band.scale
    return replace(
        band, scale=scale, offset=offset, nodata=band.nodata or (0,), saturation=SATURATED
    )
