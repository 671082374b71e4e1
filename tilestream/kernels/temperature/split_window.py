"""Surface temperature from two thermal bands, or from two views in one."""

from dataclasses import replace
from pathlib import Path

from tilestream.kernels.declarations import Parameter, PixelKernel, Table
from tilestream.kernels.temperature.thermal import (
    BT,
    COEFFICIENTS,
    EMISSIVITY,
    FIT_ERROR,
    LST,
    OUTSIDE_VALIDITY,
    VIEW_ZENITH,
    WATER_VAPOUR,
    sigma,
    uncertainty_of,
)

SOURCE = Path(__file__).with_suffix(".cl")
EMISSIVITIES = [replace(EMISSIVITY, name=name) for name in ("emissivity_i", "emissivity_j")]
TWO_BANDS = [replace(BT, name="bt_i"), replace(BT, name="bt_j"), *EMISSIVITIES, WATER_VAPOUR]
SIGMAS = [*map(sigma, (BT, *EMISSIVITIES, WATER_VAPOUR))]
SET = [Parameter(f"c{n}") for n in range(7)]

split_window = PixelKernel(
    name="split_window",
    version=1,
    source=SOURCE,
    description="Surface temperature from bands near 11 and 12 um",
    citation="Jiménez-Muñoz 2004, equation 4.97; Jiménez-Muñoz et al. 2014",
    coefficients=COEFFICIENTS / "split_window.toml",
    inputs=TWO_BANDS,
    parameters=SET,
    outputs=[LST],
    flags=[OUTSIDE_VALIDITY],
)
split_window_uncertainty = uncertainty_of(split_window, SIGMAS, [*SET, FIT_ERROR])

angular_split_window = PixelKernel(
    name="angular_split_window",
    version=1,
    source=SOURCE,
    description="Split window at any view zenith up to 60 degrees",
    citation="Jiménez-Muñoz 2004, equations 4.101-4.106",
    coefficients=COEFFICIENTS / "angular_split_window.toml",
    inputs=[*TWO_BANDS, VIEW_ZENITH],
    parameters=[Table("laws")],
    outputs=[LST],
    flags=[OUTSIDE_VALIDITY],
)
angular_split_window_uncertainty = uncertainty_of(
    angular_split_window, SIGMAS, [*angular_split_window.parameters, FIT_ERROR]
)

dual_angle = PixelKernel(
    name="dual_angle",
    version=1,
    source=SOURCE,
    description="Surface temperature from a nadir and an oblique view",
    citation="Jiménez-Muñoz 2004, equation 4.85",
    coefficients=COEFFICIENTS / "dual_angle.toml",
    inputs=[
        BT,
        replace(BT, name="bt_oblique"),
        EMISSIVITY,
        replace(EMISSIVITY, name="emissivity_oblique"),
        replace(EMISSIVITY, name="emissivity_oblique_j"),
        WATER_VAPOUR,
    ],
    parameters=[*SET, Table("e_weights", (1, 0, 0)), Table("de_weights", (1, -1, 0))],
    outputs=[LST],
    flags=[OUTSIDE_VALIDITY],
)
dual_angle_uncertainty = uncertainty_of(dual_angle, SIGMAS, [*dual_angle.parameters, FIT_ERROR])
