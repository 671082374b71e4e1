"""Brightness temperature, and surface temperature from one or two thermal bands."""

from dataclasses import replace
from pathlib import Path

from tilestream.kernels.api import Flag, Input, Output, Parameter, PixelKernel, Table
from tilestream.model.units import RADIANCE as RADIANCE_UNITS

SOURCE = Path(__file__).with_suffix(".cl")
COEFFICIENTS = SOURCE.with_name("coefficients")

RADIANCE = Input("radiance", units=RADIANCE_UNITS, typical=(7, 12))
BT = Input("bt", units="K", typical=(290, 300))
EMISSIVITY = Input("emissivity", units="1", typical=(0.95, 0.99))
WATER_VAPOUR = Input("water_vapour", units="g/cm2", typical=(0.5, 4))
PLANCK = [Parameter("k1", units=RADIANCE_UNITS), Parameter("k2", units="K")]
OUTSIDE_VALIDITY = Flag("outside_validity")
LST = Output(
    "lst",
    units="K",
    range=(150, 500),
    step=0.02,
    description="land surface temperature",
    standard_name="surface_temperature",
)

brightness_temperature = PixelKernel(
    name="brightness_temperature",
    version=1,
    source=SOURCE,
    description="Brightness temperature of a radiance",
    inputs=[RADIANCE],
    parameters=PLANCK,
    outputs=[
        replace(
            LST,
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
    parameters=PLANCK,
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
    inputs=[
        RADIANCE,
        EMISSIVITY,
        Input("transmittance", units="1", typical=(0.6, 0.95)),
        Input("upwelling", units=RADIANCE_UNITS, typical=(0.3, 2)),
        Input("downwelling", units=RADIANCE_UNITS, typical=(0.5, 3)),
    ],
    parameters=[*PLANCK, *(Parameter(name, 0.0, units="K") for name in ("d0", "d1", "d2"))],
    outputs=[LST],
)

single_channel = PixelKernel(
    name="single_channel",
    version=1,
    source=SOURCE,
    description="Surface temperature from one thermal band",
    citation="Jiménez-Muñoz et al. 2009, 2014",
    coefficients=COEFFICIENTS / "single_channel.toml",
    inputs=[RADIANCE, BT, EMISSIVITY, WATER_VAPOUR],
    parameters=[Parameter("b_gamma", units="K"), *map(Table, ("psi1", "psi2", "psi3"))],
    outputs=[LST],
    flags=[OUTSIDE_VALIDITY],
)

split_window = PixelKernel(
    name="split_window",
    version=1,
    source=SOURCE,
    description="Surface temperature from bands near 11 and 12 um",
    citation="Jiménez-Muñoz et al. 2014",
    coefficients=COEFFICIENTS / "split_window.toml",
    inputs=[
        *(replace(BT, name=name) for name in ("bt_i", "bt_j")),
        *(replace(EMISSIVITY, name=name) for name in ("emissivity_i", "emissivity_j")),
        WATER_VAPOUR,
    ],
    parameters=[Parameter(f"c{n}") for n in range(7)],
    outputs=[LST],
    flags=[OUTSIDE_VALIDITY],
)
