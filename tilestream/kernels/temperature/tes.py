"""Temperature and emissivity together, from three or more thermal bands."""

import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any

from tilestream.kernels.declarations import Flag, Input, Output, Parameter, PixelKernel
from tilestream.kernels.temperature.thermal import (
    COEFFICIENTS,
    LST,
    OUTSIDE_VALIDITY,
    PLANCK,
    RADIANCE,
)

ABOUT: dict[str, Any] = {
    "version": 1,
    "source": Path(__file__).with_suffix(".cl"),
    "citation": "Gillespie et al. 1998, as in Jiménez-Muñoz 2004",
}
CURVES = COEFFICIENTS / "tes_curve.toml"
ORIGINAL_CURVE = tomllib.loads(CURVES.read_text("utf-8"))["aster"]["values"]

ONE_BAND = [
    Input("leaving", units=RADIANCE.units, typical=(8.8, 9.4)),
    Input("downwelling", units=RADIANCE.units, typical=(1.5, 3)),
]
ALL_BANDS = [replace(item, many=True) for item in ONE_BAND]
ALL_PLANCK = [replace(item, many=True) for item in PLANCK]
SPECTRUM = Input("spectrum", units="1", typical=(0.9, 0.98), many=True)
TEMPERATURE = Input("lst", units="K", typical=(298, 303))
# Values above 1 are kept and flagged: clipping them would hide a wrong atmosphere or curve.
EMISSIVITY = Output("emissivity", range=(0, 1.5), step=1e-4, description="emissivity")
EMISSIVITIES = replace(EMISSIVITY, many=True)

leaving_radiance = PixelKernel(
    name="leaving_radiance",
    description="Radiance just above the surface, under a known atmosphere",
    inputs=[
        RADIANCE,
        Input("transmittance", units="1", typical=(0.6, 0.95)),
        Input("upwelling", units=RADIANCE.units, typical=(0.3, 2)),
    ],
    outputs=[
        Output(
            "leaving",
            units=RADIANCE.units,
            range=(0, 130),
            step=2e-3,
            description="surface-leaving radiance",
        )
    ],
    **dict[str, Any](ABOUT, citation="Jiménez-Muñoz 2004, equation 1.48"),
)

nem = PixelKernel(
    name="nem",
    description="Temperature and emissivities, given the highest emissivity",
    inputs=[*ALL_BANDS, Input("emissivity_max", units="1", typical=(0.96, 0.99))],
    parameters=ALL_PLANCK,
    outputs=[LST, EMISSIVITIES],
    flags=[Flag("nem_diverged"), Flag("nem_unconverged"), OUTSIDE_VALIDITY],
    **ABOUT,
)

nem_maximum = PixelKernel(
    name="nem_maximum",
    description="The highest emissivity to assume, from the variance of NEM's spectrum",
    inputs=ALL_BANDS,
    parameters=[
        *ALL_PLANCK,
        Parameter("rock_variance", 1.7e-4, range=(0, 1), description="soil and rock lie above it"),
    ],
    outputs=[
        Output("emissivity_max", range=(0.5, 1), step=1e-4, description="NEM's highest emissivity")
    ],
    **ABOUT,
)

mmd = PixelKernel(
    name="mmd",
    description="Range of a spectrum over its mean",
    inputs=[SPECTRUM],
    outputs=[Output("mmd", range=(0, 3), step=1e-4, description="spectral contrast (MMD)")],
    **ABOUT,
)

tes_curve = PixelKernel(
    name="tes_curve",
    description="Emissivities from a spectrum's shape, by the curve of its minimum against MMD",
    coefficients=CURVES,
    inputs=[SPECTRUM],
    parameters=[
        *(Parameter(name, value, range=(0.01, 5)) for name, value in ORIGINAL_CURVE.items()),
        Parameter(
            "grey_body", 0, type=int, range=(0, 1), description="1 takes 0.983 below MMD 0.032"
        ),
    ],
    outputs=[EMISSIVITIES],
    flags=[OUTSIDE_VALIDITY],
    **ABOUT,
)

tes_temperature = PixelKernel(
    name="tes_temperature",
    description="Surface temperature in the band of highest emissivity",
    inputs=[*ALL_BANDS, SPECTRUM],
    parameters=ALL_PLANCK,
    outputs=[LST],
    **ABOUT,
)

nem_round = PixelKernel(
    name="nem_round",
    description="Emissivities after one more correction for the reflected sky",
    inputs=[*ALL_BANDS, SPECTRUM, TEMPERATURE],
    parameters=ALL_PLANCK,
    outputs=[EMISSIVITIES],
    **ABOUT,
)

REFERENCE_CHANNEL: dict[str, Any] = ABOUT | {
    "citation": "The reference channel method, in Jiménez-Muñoz 2004"
}

reference_channel = PixelKernel(
    name="reference_channel",
    description="Surface temperature in one band of known emissivity",
    inputs=[*ONE_BAND, Input("reference_emissivity", units="1", typical=(0.95, 0.99))],
    parameters=PLANCK,
    outputs=[LST],
    **REFERENCE_CHANNEL,
)

emissivity_at_temperature = PixelKernel(
    name="emissivity_at_temperature",
    description="A band's emissivity at a known surface temperature",
    inputs=[*ONE_BAND, TEMPERATURE],
    parameters=PLANCK,
    outputs=[EMISSIVITY],
    flags=[OUTSIDE_VALIDITY],
    **REFERENCE_CHANNEL,
)
