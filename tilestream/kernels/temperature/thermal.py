"""Planck's law, its inversion under a known atmosphere, and what the other methods share."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from tilestream.kernels.declarations import Flag, Input, Output, Parameter, PixelKernel, Table
from tilestream.model.units import RADIANCE as RADIANCE_UNITS

SOURCE = Path(__file__).with_suffix(".cl")
COEFFICIENTS = Path(__file__).parents[1] / "coefficients"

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
AIR_TEMPERATURE = Input("air_temperature", units="K", typical=(285, 300))
TRANSMITTANCE = Input("transmittance", units="1", typical=(0.6, 0.95))
VIEW_ZENITH = Input("view_zenith", typical=(0, 55))
FIT_ERROR = Parameter("fit_error", 0.0, units="K", description="RMSE of the method's own fit")
LST_UNCERTAINTY = Output(
    "lst_uncertainty",
    units="K",
    range=(0, 60),
    step=1e-3,
    description="one sigma of land surface temperature",
    standard_name="surface_temperature standard_error",
)


def sigma(of: Input) -> Input:
    return Input(f"{of.name}_uncertainty", units=of.units, typical=(0.005, 0.02))


def uncertainty_of(
    method: PixelKernel, inputs: Sequence[Input], parameters: Sequence[Parameter | Table]
) -> PixelKernel:
    """The kernel for a method's one sigma. It takes the method's result, inputs and set."""
    return replace(
        method,
        name=f"{method.name}_uncertainty",
        description=f"One sigma of {method.name}",
        inputs=[replace(BT, name="lst"), *method.inputs, *inputs],
        parameters=parameters,
        outputs=[LST_UNCERTAINTY],
        flags=(),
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
        TRANSMITTANCE,
        Input("upwelling", units=RADIANCE_UNITS, typical=(0.3, 2)),
        Input("downwelling", units=RADIANCE_UNITS, typical=(0.5, 3)),
    ],
    parameters=[*PLANCK, *(Parameter(name, 0.0, units="K") for name in ("d0", "d1", "d2"))],
    outputs=[LST],
)

radiative_transfer_uncertainty = uncertainty_of(
    radiative_transfer, [BT, *map(sigma, (BT, *radiative_transfer.inputs[1:]))], PLANCK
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
