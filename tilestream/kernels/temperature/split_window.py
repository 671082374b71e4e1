"""The split-window and dual-angle methods: surface temperature from two bands, or two views.

All three kernels evaluate the equation of Jiménez-Muñoz 2004,

    T = T1 + c0 + c1 d + c2 d^2 + (c3 + c4 w) (1 - e) + (c5 + c6 w) de,

where d is the difference T1 - T2 of two brightness temperatures and w is the water vapour. For two
bands, e is the mean of their emissivities and de the difference.

- `split_window` takes two bands, with fixed coefficients.
- `angular_split_window` takes two bands, with coefficients that follow the view zenith.
- `dual_angle` takes one band, seen at nadir and obliquely.
"""

from dataclasses import replace
from pathlib import Path

from tilestream.kernels.coefficient_sets import COEFFICIENTS
from tilestream.kernels.declarations import Parameter, PixelKernel, Table
from tilestream.kernels.temperature.quantities import (
    BT,
    BT_I,
    BT_J,
    EMISSIVITY,
    LST_OUTPUT,
    OUTSIDE_VALIDITY,
    VIEW_ZENITH,
    WATER_VAPOUR,
)
from tilestream.kernels.temperature.uncertainty import FIT_ERROR, sigma, uncertainty_of

SOURCE = Path(__file__).with_suffix(".cl")

EMISSIVITY_I = replace(EMISSIVITY, name="emissivity_i")
EMISSIVITY_J = replace(EMISSIVITY, name="emissivity_j")
SPLIT_WINDOW_INPUTS = [BT_I, BT_J, EMISSIVITY_I, EMISSIVITY_J, WATER_VAPOUR]
# Both brightness temperatures are taken to have the same sigma.
SPLIT_WINDOW_SIGMAS = [sigma(BT), sigma(EMISSIVITY_I), sigma(EMISSIVITY_J), sigma(WATER_VAPOUR)]
C0_TO_C6 = [Parameter(f"c{n}") for n in range(7)]

split_window = PixelKernel(
    name="split_window",
    version=1,
    source=SOURCE,
    description="Surface temperature from bands near 11 and 12 um",
    citation="Jiménez-Muñoz 2004, equation 4.97; Jiménez-Muñoz et al. 2014",
    coefficients=COEFFICIENTS / "split_window.toml",
    inputs=SPLIT_WINDOW_INPUTS,
    parameters=C0_TO_C6,
    outputs=[LST_OUTPUT],
    flags=[OUTSIDE_VALIDITY],
)
split_window_uncertainty = uncertainty_of(
    split_window,
    extra_inputs=SPLIT_WINDOW_SIGMAS,
    parameters=[*split_window.parameters, FIT_ERROR],
)

angular_split_window = PixelKernel(
    name="angular_split_window",
    version=1,
    source=SOURCE,
    description="Split window at any view zenith up to 60 degrees",
    citation="Jiménez-Muñoz 2004, equations 4.101-4.106",
    coefficients=COEFFICIENTS / "angular_split_window.toml",
    inputs=[*SPLIT_WINDOW_INPUTS, VIEW_ZENITH],
    # For each of c0 to c6, the factors of 1/mu, 1, mu and mu^2; mu is the view zenith's cosine.
    parameters=[Table("laws")],
    outputs=[LST_OUTPUT],
    flags=[OUTSIDE_VALIDITY],
)
angular_split_window_uncertainty = uncertainty_of(
    angular_split_window,
    extra_inputs=SPLIT_WINDOW_SIGMAS,
    parameters=[*angular_split_window.parameters, FIT_ERROR],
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
        replace(EMISSIVITY, name="emissivity_oblique_j"),  # of the band near 12 um
        WATER_VAPOUR,
    ],
    parameters=[
        *C0_TO_C6,
        # Sources define e and de differently, so each is a weighted sum of the three emissivities.
        Table("e_weights", (1, 0, 0)),
        Table("de_weights", (1, -1, 0)),
    ],
    outputs=[LST_OUTPUT],
    flags=[OUTSIDE_VALIDITY],
)
dual_angle_uncertainty = uncertainty_of(
    dual_angle,
    extra_inputs=SPLIT_WINDOW_SIGMAS,
    parameters=[*dual_angle.parameters, FIT_ERROR],
)
