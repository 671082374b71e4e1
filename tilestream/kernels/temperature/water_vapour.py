"""Column water vapour from the scene itself, and across its gaps."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tilestream.kernels.declarations import (
    Flag,
    Input,
    Output,
    Parameter,
    PixelKernel,
    ReduceKernel,
    Table,
    Total,
    WindowKernel,
)
from tilestream.kernels.temperature.thermal import (
    BT,
    COEFFICIENTS,
    RADIANCE,
    VIEW_ZENITH,
    WATER_VAPOUR,
)

SOURCE = Path(__file__).with_suffix(".cl")
CELLS = 64  # along a side of the lattice that gaps are filled from
TWO_BANDS = [replace(BT, name="bt_i"), replace(BT, name="bt_j")]
WATER = Input("water", typical=(0, 0.6))
FALLBACK = [
    Parameter(
        "least_contrast",
        0.5,
        units="K",
        range=(0, 20),
        description="standard deviation below which noise would decide the ratio",
    ),
    Parameter("default_water_vapour", 2.0, units="g/cm2", range=(0, 8)),
]

covariance_water_vapour = WindowKernel(
    name="covariance_water_vapour",
    version=1,
    source=SOURCE,
    description="Water vapour from the covariance of two thermal bands",
    citation="Ren et al. 2015",
    coefficients=COEFFICIENTS / "covariance_water_vapour.toml",
    halo=lambda given: given["window_samples"] * given["window_spacing"],
    inputs=[*TWO_BANDS, WATER],
    parameters=[
        Parameter(
            "window_samples",
            3,
            type=int,
            range=(1, 10),
            static=True,
            description="samples on each side of the pixel",
        ),
        Parameter(
            "window_spacing",
            3,
            type=int,
            range=(1, 100),
            static=True,
            description="pixels between samples; Landsat's thermal pixel is three wide",
        ),
        *FALLBACK,
        *map(Parameter, ("w0", "w1", "w2", "highest")),
    ],
    outputs=[
        Output(
            "water_vapour",
            units="g/cm2",
            range=(0, 8),
            step=1e-3,
            description="column water vapour",
            standard_name="atmosphere_mass_content_of_water_vapor",
        )
    ],
    flags=[Flag("water_vapour_assumed")],
)

log_covariance_water_vapour = WindowKernel(
    name="log_covariance_water_vapour",
    version=2,
    source=SOURCE,
    description="Water vapour from the covariance of two thermal bands and the view zenith",
    citation="Chuvieco and Hantson 2010, equations 12 and 13",
    coefficients=COEFFICIENTS / "log_covariance_water_vapour.toml",
    halo=10,
    inputs=[*TWO_BANDS, WATER, VIEW_ZENITH],
    parameters=[FALLBACK[0], *map(Parameter, ("w0", "w1", "w2"))],
    outputs=covariance_water_vapour.outputs,
)

beside_no_cloud = WindowKernel(
    name="beside_no_cloud",
    version=1,
    source=SOURCE,
    description="A brightness temperature, except on a cloud and next to one",
    halo=1,
    inputs=[BT, Input("cloud", typical=(0, 1.05), whole=True)],
    outputs=[Output("clear_bt", units="K")],
)


def _lattice(totals: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """A cell without a value gets those around its gap, by inverse distance squared."""
    means = (totals["sum"] / totals["count"]).reshape(CELLS, CELLS)
    if (gaps := np.isnan(means)).all():
        default = given["default_water_vapour"]
        warning = f"water_vapour has no value anywhere, so {default:g} g/cm2 is assumed"
        return {"vapour_lattice": np.full(CELLS**2, default), "warning": warning}
    rims = ~gaps & sliding_window_view(np.pad(gaps, 1), (3, 3)).any(axis=(2, 3))
    (rows, cols), (rim_rows, rim_cols) = gaps.nonzero(), rims.nonzero()
    weights = 1 / ((rows[:, None] - rim_rows) ** 2 + (cols[:, None] - rim_cols) ** 2)
    means[gaps] = (weights * means[rims]).sum(axis=1) / weights.sum(axis=1)
    return {"vapour_lattice": means}


ON_LATTICE: dict[str, Any] = {
    "version": 1,
    "source": SOURCE,
    "prepare": lambda given: {
        "cell_side": max(given["grid_width"], given["grid_height"], CELLS) / CELLS
    },
}
LATTICE = [Parameter("grid_width"), Parameter("grid_height"), Parameter("cell_side", 0.0)]
PLACE = [Input(name, typical=(0, 99)) for name in ("grid_column", "grid_row")]

vapour_means = ReduceKernel(
    name="vapour_means",
    description="Water vapour on a coarse lattice without gaps",
    inputs=[replace(WATER_VAPOUR, name="vapour"), *PLACE],
    parameters=[*LATTICE, FALLBACK[1]],
    bins=CELLS**2,
    totals=[Total("sum", bound=16)],
    finish=_lattice,
    outputs=[Output("vapour_lattice", units="g/cm2", table=True)],
    **ON_LATTICE,
)

fill_vapour = PixelKernel(
    name="fill_vapour",
    description="Water vapour with its gaps interpolated from that lattice",
    citation="Chuvieco and Hantson 2010, section 5.1.1",
    inputs=[replace(WATER_VAPOUR, name="vapour", optional=True), *PLACE],
    parameters=[Table("lattice"), *LATTICE],
    outputs=[replace(covariance_water_vapour.outputs[0], range=(0, 10))],
    flags=covariance_water_vapour.flags,
    **ON_LATTICE,
)

difference_water_vapour = PixelKernel(
    name="difference_water_vapour",
    version=1,
    source=SOURCE,
    description="Water vapour from the difference of two thermal bands",
    citation="Jiménez-Muñoz 2004, equations 6.3-6.6",
    coefficients=COEFFICIENTS / "difference_water_vapour.toml",
    inputs=TWO_BANDS,
    parameters=[Parameter("w0"), Parameter("w1")],
    outputs=covariance_water_vapour.outputs,
)

band_ratio_water_vapour = PixelKernel(
    name="band_ratio_water_vapour",
    version=1,
    source=SOURCE,
    description="Water vapour from its absorption at 0.94 um",
    citation="Jiménez-Muñoz 2004, equations 6.3-6.6",
    coefficients=COEFFICIENTS / "band_ratio_water_vapour.toml",
    inputs=[
        replace(RADIANCE, name="radiance_868", typical=(60, 80)),
        replace(RADIANCE, name="radiance_939", typical=(25, 35)),
        replace(RADIANCE, name="radiance_1037", typical=(45, 60)),
    ],
    parameters=[*map(Parameter, ("w0", "w1", "weight_868", "weight_1037"))],
    outputs=covariance_water_vapour.outputs,
)
