"""Planck's law, and surface temperature by inverting the radiative transfer equation.

- `brightness_temperature` and `planck_radiance` convert between a band's radiance and temperature.
- `radiative_transfer` solves L = (e B(T) + (1 - e) Ldown) tau + Lup for T, where the atmosphere's
  transmittance tau and its radiances Lup and Ldown are known.
- `sensor_noise` gives the sigma of a brightness temperature, which every method's uncertainty uses.
"""

from dataclasses import replace
from pathlib import Path

from tilestream.kernels.coefficient_sets import COEFFICIENTS
from tilestream.kernels.declarations import Input, Output, Parameter, PixelKernel
from tilestream.kernels.temperature.quantities import (
    BT,
    EMISSIVITY,
    LST_OUTPUT,
    PLANCK_CONSTANTS,
    RADIANCE,
    TRANSMITTANCE,
    UPWELLING,
)
from tilestream.kernels.temperature.uncertainty import sigma, uncertainty_of
from tilestream.model.units import RADIANCE as RADIANCE_UNITS

SOURCE = Path(__file__).with_suffix(".cl")

# The radiance of the sky, which the surface reflects.
DOWNWELLING = Input("downwelling", units=RADIANCE_UNITS, typical=(0.5, 3))

brightness_temperature = PixelKernel(
    name="brightness_temperature",
    version=1,
    source=SOURCE,
    description="Brightness temperature of a radiance",
    inputs=[RADIANCE],
    parameters=PLANCK_CONSTANTS,
    outputs=[
        replace(
            LST_OUTPUT,
            name="bt",
            description="brightness temperature",
            standard_name="toa_brightness_temperature",
        )
    ],
)

planck_radiance = PixelKernel(
    name="planck_radiance",
    version=1,
    source=SOURCE,
    description="Radiance of a brightness temperature",
    inputs=[BT],
    parameters=PLANCK_CONSTANTS,
    outputs=[
        Output("radiance", units=RADIANCE_UNITS, range=(0, 65), step=1e-3, description="radiance")
    ],
)

radiative_transfer = PixelKernel(
    name="radiative_transfer",
    version=1,
    source=SOURCE,
    description="Surface temperature under a known atmosphere",
    citation="Jiménez-Muñoz 2004, equation 1.48",
    coefficients=COEFFICIENTS / "radiative_transfer.toml",
    inputs=[RADIANCE, EMISSIVITY, TRANSMITTANCE, UPWELLING, DOWNWELLING],
    parameters=[
        *PLANCK_CONSTANTS,
        # k1 and k2 only approximate Planck's law over the band. The fitted difference is
        # d0 + d1 x + d2 x^2, with x = (T - 300 K) / 100 K.
        Parameter("d0", 0.0, units="K"),
        Parameter("d1", 0.0, units="K"),
        Parameter("d2", 0.0, units="K"),
    ],
    outputs=[LST_OUTPUT],
)
radiative_transfer_uncertainty = uncertainty_of(
    radiative_transfer,
    extra_inputs=[
        BT,  # turns the sensor's noise, which is in K, into a radiance
        sigma(BT),
        sigma(EMISSIVITY),
        sigma(TRANSMITTANCE),
        sigma(UPWELLING),
        sigma(DOWNWELLING),
    ],
    parameters=PLANCK_CONSTANTS,
)

sensor_noise = PixelKernel(
    name="sensor_noise",
    version=1,
    source=SOURCE,
    description="One sigma of a brightness temperature",
    coefficients=COEFFICIENTS / "sensor_noise.toml",
    inputs=[BT],
    parameters=[Parameter("noise", units="K", range=(0, 10))],
    outputs=[
        Output(
            "bt_uncertainty",
            units="K",
            range=(0, 10),
            step=1e-3,
            description="one sigma of brightness temperature",
        )
    ],
)
