"""From a sensor's counts to the reflectance of the ground."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tilestream.kernels.declarations import Input, Output, Parameter, PixelKernel, ReduceKernel
from tilestream.kernels.temperature.thermal import COEFFICIENTS
from tilestream.model.dates import DAYS, day_of
from tilestream.model.errors import InputError

ABOUT: dict[str, Any] = {"version": 1, "source": Path(__file__).with_suffix(".cl")}
SOURCE = "Chuvieco and Hantson 2010"
REFLECTANCE = Output("reflectance", range=(-3.2, 3.2), step=1e-4, description="surface reflectance")
TOA = Input("toa", units="1", typical=(0.05, 0.5))
STORED = [Parameter("stored_scale"), Parameter("stored_offset")]
SCENE_DAY = Parameter("scene_day", units=DAYS)
LAUNCH = 1984.2082  # of Landsat 5
COARSE = 5e-4  # reflectance per count, above which a sensor has 8 bits
WHOLE_SCENE = 5000  # pixels a side

counts = PixelKernel(
    name="counts",
    description="A band's values as they were stored",
    inputs=[Input("value")],
    parameters=STORED,
    outputs=[Output("counts", units=None, description="the sensor's counts")],
    **ABOUT,
)


def _recalibration(given: Mapping[str, Any]) -> dict[str, float]:
    day, factor = day_of(given["scene_day"]), given["factor"]
    if given["a2"]:
        if not given["counts_per_radiance"]:
            raise InputError(
                "recalibration needs the product's own gains; give the scene with its MTL"
            )
        year = (
            day.year
            + (day.timetuple().tm_yday - 1) / day.replace(month=12, day=31).timetuple().tm_yday
        )
        gain = given["a0"] * math.exp(-given["a1"] * (year - LAUNCH)) + given["a2"]
        factor *= given["counts_per_radiance"] / gain
    return {
        "factor": factor,
        "added": given["added"] * (int(f"{day:%Y%m%d}") > given["added_after"]),
    }


recalibration = PixelKernel(
    name="recalibration",
    description="A band of an old product, on today's calibration",
    citation=f"{SOURCE}, equations 3 and 4",
    coefficients=COEFFICIENTS / "recalibration.toml",
    prepare=_recalibration,
    inputs=[Input("value")],
    parameters=[
        Parameter("factor"),
        *(Parameter(name, 0.0) for name in ("a0", "a1", "a2", "added", "counts_per_radiance")),
        Parameter("added_after", 0.0, description="a date, as YYYYMMDD"),
        SCENE_DAY,
    ],
    outputs=[Output("recalibrated", units=None)],
    **ABOUT,
)


def _histogram(given: Mapping[str, Any]) -> dict[str, float]:
    """A bin for each count; values that were not stored as counts get bins of 2e-5."""
    scale, offset = given["stored_scale"], given["stored_offset"]
    if not 1e-6 < scale < 0.1:
        scale, offset = 2e-5, -0.2
    whole = scale > COARSE and min(given["grid_width"], given["grid_height"]) >= WHOLE_SCENE
    pixels = given["dark_pixels"] if given["dark_pixels"] >= 0 else 200 * whole
    edge = 0.25 * bool(pixels)
    return {"stored_scale": scale, "stored_offset": offset, "dark_pixels": pixels, "edge": edge}


def _darkest(totals: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    count, pixels = totals["count"], given["dark_pixels"]
    by_pixels = bool(pixels and (count > pixels).any())
    needed = max(1, math.ceil(given["dark_share"] / 100 * count.sum() - 1e-9))
    darkest = np.argmax(count > pixels if by_pixels else count.cumsum() >= needed)
    found = {
        "dark": darkest * given["stored_scale"] + given["stored_offset"] if count.any() else np.nan
    }
    why = f"no count has over {pixels:g} pixels, so the dark object is found by dark_share"
    return found | ({"warning": why} if pixels and not by_pixels else {})


dark_object = ReduceKernel(
    name="dark_object",
    description="The reflectance of the darkest ground, from the histogram",
    citation=f"Chavez 1996, as in {SOURCE}",
    prepare=_histogram,
    unmasked=True,
    inputs=[TOA, Input("grid_column", typical=(0, 99)), Input("grid_row", typical=(0, 99))],
    parameters=[
        Parameter("dark_share", 0.01, units="%", range=(0, 50), description="of the pixels"),
        Parameter(
            "dark_pixels",
            -1,
            range=(-1, 1e9),
            description="instead, the first count with more pixels in the scene's centre; "
            "-1 is 200 for whole 8-bit scenes, and else 0, which is off",
        ),
        *STORED,
        *map(Parameter, ("grid_width", "grid_height")),
        Parameter("edge", 0.0, description="the share of each side that is left out"),
    ],
    bins=lambda given: 1 << (9 if given["stored_scale"] > COARSE else 16),
    finish=_darkest,
    outputs=[Output("dark")],
    **ABOUT,
)

dark_object_subtraction = PixelKernel(
    name="dark_object_subtraction",
    description="Reflectance without the path radiance, over the atmosphere's transmittance",
    citation=f"{SOURCE}, equation 7",
    coefficients=COEFFICIENTS / "dark_object_subtraction.toml",
    inputs=[TOA, Input("dark", units="1", typical=(0, 0.05))],
    parameters=[Parameter("tau", range=(0.01, 1))],
    outputs=[REFLECTANCE],
    **ABOUT,
)


def _between(given: Mapping[str, Any]) -> dict[str, float]:
    day, before, after = (day_of(given[f"{name}_day"]) for name in ("scene", "before", "after"))
    if not (before < after and before <= day <= after):
        raise InputError(
            f"fusion needs the scene's date, {day}, between the anchors', {before} and {after}"
        )
    for side, anchor in (("before", before), ("after", after)):
        if (
            abs(((coarse := day_of(given[f"coarse_{side}_day"])) - anchor).days)
            > given["pair_days"]
        ):
            raise InputError(
                f"coarse_{side} is of {coarse}, fine_{side} of {anchor}; see pair_days"
            )
    return {"share": (day - before) / (after - before)}


fusion = PixelKernel(
    name="fusion",
    description="A coarse day's reflectance, with the detail of fine scenes before and after it",
    citation="Palomo Arroyo 2012, equation 4.7",
    prepare=_between,
    inputs=[
        Input(name, units="1", typical=(0.1, 0.4))
        for name in ("coarse", "fine_before", "coarse_before", "fine_after", "coarse_after")
    ],
    parameters=[
        *(
            Parameter(f"{name}_day", units=DAYS)
            for name in ("scene", "before", "after", "coarse_before", "coarse_after")
        ),
        Parameter("pair_days", 1, range=(0, 366), description="by which a pair's dates may differ"),
        Parameter("share", 0.0, description="of the way from one anchor to the other"),
    ],
    outputs=[REFLECTANCE],
    **ABOUT,
)
