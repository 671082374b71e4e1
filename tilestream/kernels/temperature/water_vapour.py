"""Column water vapour estimated from the scene itself, and the filling of its gaps.

Two methods use the ratio R = cov(Ti, Tj) / var(Ti) of two thermal bands over nearby clear land:

- `covariance_water_vapour` is the split-window covariance-variance ratio (Ren et al. 2015).
- `log_covariance_water_vapour` is its form for AVHRR (Chuvieco and Hantson 2010), for which
  `beside_no_cloud` first grows the clouds by one pixel.

Two need only the pixel itself (Jiménez-Muñoz 2004): `difference_water_vapour` and
`band_ratio_water_vapour`.

To fill gaps, `vapour_means` averages the water vapour on a coarse lattice over the scene, and
`fill_vapour` interpolates in that lattice.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tilestream.kernels.coefficient_sets import COEFFICIENTS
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
from tilestream.kernels.temperature.quantities import (
    BT,
    BT_I,
    BT_J,
    RADIANCE,
    VIEW_ZENITH,
    WATER_VAPOUR,
)

SOURCE = Path(__file__).with_suffix(".cl")
LATTICE_CELLS = 64  # along each side of the lattice; water_vapour.cl has the same number

WATER = Input("water", typical=(0, 0.6))  # the water mask
PIXEL_POSITION = [Input("grid_column", typical=(0, 99)), Input("grid_row", typical=(0, 99))]
LEAST_CONTRAST = Parameter(
    "least_contrast",
    0.5,
    units="K",
    range=(0, 20),
    description="standard deviation below which noise would decide the ratio",
)
DEFAULT_WATER_VAPOUR = Parameter("default_water_vapour", 2.0, units="g/cm2", range=(0, 8))
LATTICE_PARAMETERS = [
    Parameter("grid_width"),
    Parameter("grid_height"),
    Parameter("cell_side", 0.0),  # computed by `_lattice_cell_side`
]
WATER_VAPOUR_OUTPUT = Output(
    "water_vapour",
    units="g/cm2",
    range=(0, 8),
    step=1e-3,
    description="column water vapour",
    standard_name="atmosphere_mass_content_of_water_vapor",
)
# The pixel's value is the default or is interpolated, and is not an estimate of its own.
WATER_VAPOUR_ASSUMED = Flag("water_vapour_assumed")

covariance_water_vapour = WindowKernel(
    name="covariance_water_vapour",
    version=1,
    source=SOURCE,
    description="Water vapour from the covariance of two thermal bands",
    citation="Ren et al. 2015",
    coefficients=COEFFICIENTS / "covariance_water_vapour.toml",
    halo=lambda parameters: parameters["window_samples"] * parameters["window_spacing"],
    inputs=[BT_I, BT_J, WATER],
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
        LEAST_CONTRAST,
        DEFAULT_WATER_VAPOUR,
        # w = w0 + w1 R + w2 R^2, which is accepted up to `highest` g/cm2.
        Parameter("w0"),
        Parameter("w1"),
        Parameter("w2"),
        Parameter("highest"),
    ],
    outputs=[WATER_VAPOUR_OUTPUT],
    flags=[WATER_VAPOUR_ASSUMED],
)

log_covariance_water_vapour = WindowKernel(
    name="log_covariance_water_vapour",
    version=2,
    source=SOURCE,
    description="Water vapour from the covariance of two thermal bands and the view zenith",
    citation="Chuvieco and Hantson 2010, equations 12 and 13",
    coefficients=COEFFICIENTS / "log_covariance_water_vapour.toml",
    halo=10,  # for a window of 21 x 21 pixels
    inputs=[BT_I, BT_J, WATER, VIEW_ZENITH],
    # w = w0 + w1 x + w2 x^2, with x = cos(view zenith) ln R.
    parameters=[LEAST_CONTRAST, Parameter("w0"), Parameter("w1"), Parameter("w2")],
    outputs=[WATER_VAPOUR_OUTPUT],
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


def _lattice_cell_side(parameters: Mapping[str, Any]) -> dict[str, float]:
    """Return the side of the lattice's square cells, in pixels. It is at least one."""
    longer_side = max(parameters["grid_width"], parameters["grid_height"], LATTICE_CELLS)
    return {"cell_side": longer_side / LATTICE_CELLS}


def _finish_lattice(totals: Mapping[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return the mean water vapour in each cell of the lattice, with the empty cells filled.

    An empty cell takes the mean of the cells that border on gaps, by inverse distance squared.
    """
    means = (totals["sum"] / totals["count"]).reshape(LATTICE_CELLS, LATTICE_CELLS)
    is_gap = np.isnan(means)
    if is_gap.all():
        default = parameters["default_water_vapour"]
        warning = f"water_vapour has no value anywhere, so {default:g} g/cm2 is assumed"
        return {"vapour_lattice": np.full(LATTICE_CELLS**2, default), "warning": warning}

    touches_gap = sliding_window_view(np.pad(is_gap, 1), (3, 3)).any(axis=(2, 3))
    is_border = touches_gap & ~is_gap
    gap_rows, gap_columns = is_gap.nonzero()
    border_rows, border_columns = is_border.nonzero()
    # These have a row for each empty cell, and a column for each bordering cell.
    rows_apart = gap_rows[:, None] - border_rows
    columns_apart = gap_columns[:, None] - border_columns
    weights = 1 / (rows_apart**2 + columns_apart**2)
    means[is_gap] = (weights * means[is_border]).sum(axis=1) / weights.sum(axis=1)
    return {"vapour_lattice": means}


vapour_means = ReduceKernel(
    name="vapour_means",
    version=1,
    source=SOURCE,
    description="Water vapour on a coarse lattice without gaps",
    prepare=_lattice_cell_side,
    inputs=[replace(WATER_VAPOUR, name="vapour"), *PIXEL_POSITION],
    parameters=[*LATTICE_PARAMETERS, DEFAULT_WATER_VAPOUR],
    bins=LATTICE_CELLS**2,
    totals=[Total("sum", bound=16)],
    finish=_finish_lattice,
    outputs=[Output("vapour_lattice", units="g/cm2", table=True)],
)

fill_vapour = PixelKernel(
    name="fill_vapour",
    version=1,
    source=SOURCE,
    description="Water vapour with its gaps interpolated from that lattice",
    citation="Chuvieco and Hantson 2010, section 5.1.1",
    prepare=_lattice_cell_side,
    inputs=[replace(WATER_VAPOUR, name="vapour", optional=True), *PIXEL_POSITION],
    parameters=[Table("lattice"), *LATTICE_PARAMETERS],
    outputs=[replace(WATER_VAPOUR_OUTPUT, range=(0, 10))],
    flags=[WATER_VAPOUR_ASSUMED],
)

difference_water_vapour = PixelKernel(
    name="difference_water_vapour",
    version=1,
    source=SOURCE,
    description="Water vapour from the difference of two thermal bands",
    citation="Jiménez-Muñoz 2004, equations 6.3-6.6",
    coefficients=COEFFICIENTS / "difference_water_vapour.toml",
    inputs=[BT_I, BT_J],
    parameters=[Parameter("w0"), Parameter("w1")],  # w = w0 + w1 (Ti - Tj)
    outputs=[WATER_VAPOUR_OUTPUT],
)

band_ratio_water_vapour = PixelKernel(
    name="band_ratio_water_vapour",
    version=1,
    source=SOURCE,
    description="Water vapour from its absorption at 0.94 um",
    citation="Jiménez-Muñoz 2004, equations 6.3-6.6",
    coefficients=COEFFICIENTS / "band_ratio_water_vapour.toml",
    inputs=[
        # The numbers in the names are wavelengths, in nm.
        replace(RADIANCE, name="radiance_868", typical=(60, 80)),
        replace(RADIANCE, name="radiance_939", typical=(25, 35)),
        replace(RADIANCE, name="radiance_1037", typical=(45, 60)),
    ],
    parameters=[
        # w = w0 + w1 (weight_868 L868 + weight_1037 L1037) / L939
        Parameter("w0"),
        Parameter("w1"),
        Parameter("weight_868"),
        Parameter("weight_1037"),
    ],
    outputs=[WATER_VAPOUR_OUTPUT],
)
