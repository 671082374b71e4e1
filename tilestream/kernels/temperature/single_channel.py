"""The single-channel methods: surface temperature from one band and three atmospheric functions.

    T = gamma ((psi1 L + psi2) / e + psi3) + delta

L is the radiance and e the emissivity. gamma and delta come from Planck's law, linearised about the
brightness temperature. The methods differ in the atmospheric functions psi1, psi2 and psi3:

- `single_channel` (Jiménez-Muñoz 2004; et al. 2009, 2014): quadratics in water vapour, fitted for
  each sensor.
- `generalised_single_channel` (Jiménez-Muñoz 2004): cubics in water vapour, for any wavelength.
- `cristobal` (Cristóbal et al. 2009, 2018): polynomials in water vapour and air temperature.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tilestream.kernels.coefficient_sets import COEFFICIENTS
from tilestream.kernels.declarations import Parameter, PixelKernel, Table
from tilestream.kernels.temperature.quantities import (
    AIR_TEMPERATURE,
    BT,
    EMISSIVITY,
    LST_OUTPUT,
    OUTSIDE_VALIDITY,
    RADIANCE,
    WATER_VAPOUR,
)
from tilestream.kernels.temperature.uncertainty import FIT_ERROR, sigma, uncertainty_of
from tilestream.model.errors import InputError

SOURCE = Path(__file__).with_suffix(".cl")

INPUTS = [RADIANCE, BT, EMISSIVITY, WATER_VAPOUR]
SIGMAS = [sigma(BT), sigma(EMISSIVITY), sigma(WATER_VAPOUR)]
# The coefficients of the three atmospheric functions. Each method has its own layout for them.
PSI_TABLES = [Table("psi1"), Table("psi2"), Table("psi3")]
# The constant b in gamma = bt^2 / (b L), which the later papers give for each band.
B_GAMMA = Parameter("b_gamma", 0.0, units="K", description="0 derives it from wavelength")
WAVELENGTH = Parameter("wavelength", units="um")

# Each of Cristóbal's functions has nine terms in water vapour w and air temperature Ta. These are
# the positions in its table of the factors of 1, Ta and Ta^2.
CRISTOBAL_TERMS = (
    (0, 5, 7),  # times 1
    (6, 3, 4),  # times w
    (8, 2, 1),  # times w^2
)


def _psi_coefficients(parameters: Mapping[str, Any], size: int) -> dict[str, list[float]]:
    """Return a copy of each psi's coefficients, checking that there are `size` of them."""
    tables = {}
    for table in PSI_TABLES:
        coefficients = list(parameters[table.name])
        if len(coefficients) != size:
            raise InputError(f"{table.name} must hold {size} numbers, not {len(coefficients)}")
        tables[table.name] = coefficients
    return tables


single_channel = PixelKernel(
    name="single_channel",
    version=1,
    source=SOURCE,
    description="Surface temperature from one thermal band",
    citation="Jiménez-Muñoz 2004; Jiménez-Muñoz et al. 2009, 2014",
    coefficients=COEFFICIENTS / "single_channel.toml",
    inputs=INPUTS,
    parameters=[
        B_GAMMA,
        WAVELENGTH,
        *PSI_TABLES,  # the factors of w^2, w and 1
        Parameter("least_vapour", 0.0, units="g/cm2", description="below it, pixels are flagged"),
    ],
    outputs=[LST_OUTPUT],
    flags=[OUTSIDE_VALIDITY],
)
single_channel_uncertainty = uncertainty_of(
    single_channel,
    extra_inputs=SIGMAS,
    parameters=[B_GAMMA, WAVELENGTH, *PSI_TABLES, FIT_ERROR],
)


def at_wavelength(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return each psi's factors of w^3, w^2, w and 1 at the band's wavelength.

    Each factor is published as a cubic in wavelength, so a psi has four rows of four coefficients.
    """
    powers = parameters["wavelength"] ** np.arange(3, -1, -1)
    tables = _psi_coefficients(parameters, 16)
    return {name: np.reshape(table, (4, 4)) @ powers for name, table in tables.items()}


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
    parameters=[replace(WAVELENGTH, range=(10, 12.1)), *PSI_TABLES],
    outputs=[LST_OUTPUT],
    flags=[OUTSIDE_VALIDITY],
)
generalised_single_channel_uncertainty = uncertainty_of(
    generalised_single_channel,
    extra_inputs=SIGMAS,
    parameters=[*generalised_single_channel.parameters, FIT_ERROR],
)


def _about_air_centre(parameters: Mapping[str, Any]) -> dict[str, list[float]]:
    """Rewrite Cristóbal's polynomials in Ta as the same polynomials in Ta - `air_centre`.

    As published, their terms cancel, and would lose their digits in float32.
    """
    centre = parameters["air_centre"]
    tables = _psi_coefficients(parameters, 9)
    for table in tables.values():
        for constant, linear, square in CRISTOBAL_TERMS:
            table[constant] += (table[linear] + table[square] * centre) * centre
            table[linear] += 2 * table[square] * centre
    return tables


cristobal = PixelKernel(
    name="cristobal",
    version=1,
    source=SOURCE,
    description="Surface temperature from one band, water vapour and air temperature",
    citation="Cristóbal et al. 2009, 2018",
    coefficients=COEFFICIENTS / "cristobal.toml",
    prepare=_about_air_centre,
    inputs=[*INPUTS, AIR_TEMPERATURE],
    parameters=[
        B_GAMMA,
        WAVELENGTH,
        *PSI_TABLES,
        Parameter("air_centre", 290.0, units="K", description="affects only rounding"),
    ],
    outputs=[LST_OUTPUT],
)
cristobal_uncertainty = uncertainty_of(
    cristobal,
    extra_inputs=[*SIGMAS, sigma(AIR_TEMPERATURE)],
    parameters=[*cristobal.parameters, FIT_ERROR],
)
