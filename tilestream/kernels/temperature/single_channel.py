"""Surface temperature from one band and atmospheric functions of water vapour."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tilestream.kernels.declarations import Parameter, PixelKernel, Table
from tilestream.kernels.temperature.thermal import (
    AIR_TEMPERATURE,
    BT,
    COEFFICIENTS,
    EMISSIVITY,
    FIT_ERROR,
    LST,
    OUTSIDE_VALIDITY,
    RADIANCE,
    WATER_VAPOUR,
    sigma,
    uncertainty_of,
)
from tilestream.model.errors import InputError

SOURCE = Path(__file__).with_suffix(".cl")
INPUTS = [RADIANCE, BT, EMISSIVITY, WATER_VAPOUR]
SIGMAS = [sigma(BT), sigma(EMISSIVITY), sigma(WATER_VAPOUR)]
PSI = [Table("psi1"), Table("psi2"), Table("psi3")]
WAVELENGTH = Parameter("wavelength", units="um")
SLOPE = [
    Parameter("b_gamma", 0.0, units="K", description="0 derives it from wavelength"),
    WAVELENGTH,
]

# Where Cristóbal's table has the terms in (1, Ta, Ta^2), for 1, w and w^2.
AIR_TERMS = ((0, 5, 7), (6, 3, 4), (8, 2, 1))


def _functions(given: Mapping[str, Any], size: int) -> dict[str, list[float]]:
    for psi in PSI:
        if len(given[psi.name]) != size:
            raise InputError(f"{psi.name} must hold {size} numbers, not {len(given[psi.name])}")
    return {psi.name: list(given[psi.name]) for psi in PSI}


def at_wavelength(given: Mapping[str, Any]) -> dict[str, Any]:
    """The four factors of each psi, which are cubics in wavelength."""
    powers = given["wavelength"] ** np.arange(3, -1, -1)
    return {name: np.reshape(c, (4, 4)) @ powers for name, c in _functions(given, 16).items()}


def about_air_centre(given: Mapping[str, Any]) -> dict[str, list[float]]:
    """The same polynomials, in air temperature less `air_centre`."""
    centre, functions = given["air_centre"], _functions(given, 9)
    for c in functions.values():
        for constant, linear, square in AIR_TERMS:
            c[constant] += (c[linear] + c[square] * centre) * centre
            c[linear] += 2 * c[square] * centre
    return functions


single_channel = PixelKernel(
    name="single_channel",
    version=1,
    source=SOURCE,
    description="Surface temperature from one thermal band",
    citation="Jiménez-Muñoz 2004; Jiménez-Muñoz et al. 2009, 2014",
    coefficients=COEFFICIENTS / "single_channel.toml",
    inputs=INPUTS,
    parameters=[
        *SLOPE,
        *PSI,
        Parameter("least_vapour", 0.0, units="g/cm2", description="below it, pixels are flagged"),
    ],
    outputs=[LST],
    flags=[OUTSIDE_VALIDITY],
)
single_channel_uncertainty = uncertainty_of(single_channel, SIGMAS, [*SLOPE, *PSI, FIT_ERROR])

generalised_single_channel = PixelKernel(
    name="generalised_single_channel",
    version=1,
    source=SOURCE,
    description="Surface temperature from any band about 1 um wide within 10-12 um",
    citation="Jiménez-Muñoz 2004, equations 4.28-4.42",
    coefficients=COEFFICIENTS / "generalised_single_channel.toml",
    prepare=at_wavelength,
    inputs=INPUTS,
    # The thesis itself goes as far as ATSR-2's band at 12.065 um.
    parameters=[replace(WAVELENGTH, range=(10, 12.1)), *PSI],
    outputs=[LST],
    flags=[OUTSIDE_VALIDITY],
)
generalised_single_channel_uncertainty = uncertainty_of(
    generalised_single_channel, SIGMAS, [*generalised_single_channel.parameters, FIT_ERROR]
)

cristobal = PixelKernel(
    name="cristobal",
    version=1,
    source=SOURCE,
    description="Surface temperature from one band, water vapour and air temperature",
    citation="Cristóbal et al. 2009, 2018",
    coefficients=COEFFICIENTS / "cristobal.toml",
    prepare=about_air_centre,
    inputs=[*INPUTS, AIR_TEMPERATURE],
    parameters=[
        *SLOPE,
        *PSI,
        Parameter("air_centre", 290.0, units="K", description="affects only rounding"),
    ],
    outputs=[LST],
)
cristobal_uncertainty = uncertainty_of(
    cristobal, [*SIGMAS, sigma(AIR_TEMPERATURE)], [*cristobal.parameters, FIT_ERROR]
)
