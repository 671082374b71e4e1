"""Temperature and emissivity separation (TES; Gillespie et al. 1998), from three or more bands.

`leaving_radiance` first takes the atmosphere out of each band's radiance. The steps are then:

1. `nem`, the normalised emissivity method (NEM), gives a first spectrum of emissivities.
2. `nem_maximum` chooses the highest emissivity that NEM assumes.
3. `mmd` gives the spectrum's contrast: the max-min difference (MMD) of its ratios to its mean.
4. `tes_curve` scales the spectrum, so that its lowest emissivity suits that contrast.
5. `tes_temperature` gives the surface temperature.
6. `nem_round` corrects once more for the reflected sky, after which steps 4 and 5 are repeated.

The reference channel method is an alternative, for when one band's emissivity is known. Its kernels
are `reference_channel` and `emissivity_at_temperature`.
"""

import tomllib
from dataclasses import replace
from pathlib import Path

from tilestream.kernels.coefficient_sets import COEFFICIENTS
from tilestream.kernels.declarations import Flag, Input, Output, Parameter, PixelKernel
from tilestream.kernels.temperature.quantities import (
    LST_OUTPUT,
    OUTSIDE_VALIDITY,
    PLANCK_CONSTANTS,
    RADIANCE,
    TRANSMITTANCE,
    UPWELLING,
)

SOURCE = Path(__file__).with_suffix(".cl")
TES_CITATION = "Gillespie et al. 1998, as in Jiménez-Muñoz 2004"
REFERENCE_CHANNEL_CITATION = "The reference channel method, in Jiménez-Muñoz 2004"

# The published curves of lowest emissivity against MMD. The original is every sensor's default.
CURVES = COEFFICIENTS / "tes_curve.toml"
ORIGINAL_CURVE = tomllib.loads(CURVES.read_text("utf-8"))["aster"]["values"]

# One band's radiances at the ground: that which leaves the surface, and that of the sky.
RADIANCES = [
    Input("leaving", units=RADIANCE.units, typical=(8.8, 9.4)),
    Input("downwelling", units=RADIANCE.units, typical=(1.5, 3)),
]
RADIANCES_BY_BAND = [replace(radiance, many=True) for radiance in RADIANCES]
PLANCK_CONSTANTS_BY_BAND = [replace(constant, many=True) for constant in PLANCK_CONSTANTS]
SPECTRUM = Input("spectrum", units="1", typical=(0.9, 0.98), many=True)  # each band's emissivity
SURFACE_TEMPERATURE = Input("lst", units="K", typical=(298, 303))
# Values above 1 are kept and flagged: clipping them would hide a wrong atmosphere or curve.
EMISSIVITY_OUTPUT = Output("emissivity", range=(0, 1.5), step=1e-4, description="emissivity")
SPECTRUM_OUTPUT = replace(EMISSIVITY_OUTPUT, many=True)

leaving_radiance = PixelKernel(
    name="leaving_radiance",
    version=1,
    source=SOURCE,
    description="Radiance just above the surface, under a known atmosphere",
    citation="Jiménez-Muñoz 2004, equation 1.48",
    inputs=[RADIANCE, TRANSMITTANCE, UPWELLING],
    outputs=[
        Output(
            "leaving",
            units=RADIANCE.units,
            range=(0, 130),
            step=2e-3,
            description="surface-leaving radiance",
        )
    ],
)

nem = PixelKernel(
    name="nem",
    version=1,
    source=SOURCE,
    description="Temperature and emissivities, given the highest emissivity",
    citation=TES_CITATION,
    inputs=[*RADIANCES_BY_BAND, Input("emissivity_max", units="1", typical=(0.96, 0.99))],
    parameters=PLANCK_CONSTANTS_BY_BAND,
    outputs=[LST_OUTPUT, SPECTRUM_OUTPUT],
    flags=[Flag("nem_diverged"), Flag("nem_unconverged"), OUTSIDE_VALIDITY],
)

nem_maximum = PixelKernel(
    name="nem_maximum",
    version=1,
    source=SOURCE,
    description="The highest emissivity to assume, from the variance of NEM's spectrum",
    citation=TES_CITATION,
    inputs=RADIANCES_BY_BAND,
    parameters=[
        *PLANCK_CONSTANTS_BY_BAND,
        Parameter("rock_variance", 1.7e-4, range=(0, 1), description="soil and rock lie above it"),
    ],
    outputs=[
        Output("emissivity_max", range=(0.5, 1), step=1e-4, description="NEM's highest emissivity")
    ],
)

mmd = PixelKernel(
    name="mmd",
    version=1,
    source=SOURCE,
    description="Range of a spectrum over its mean",
    citation=TES_CITATION,
    inputs=[SPECTRUM],
    outputs=[Output("mmd", range=(0, 3), step=1e-4, description="spectral contrast (MMD)")],
)

tes_curve = PixelKernel(
    name="tes_curve",
    version=1,
    source=SOURCE,
    description="Emissivities from a spectrum's shape, by the curve of its minimum against MMD",
    citation=TES_CITATION,
    coefficients=CURVES,
    inputs=[SPECTRUM],
    parameters=[
        # The lowest emissivity is curve_a - curve_b MMD^curve_c.
        Parameter("curve_a", ORIGINAL_CURVE["curve_a"], range=(0.01, 5)),
        Parameter("curve_b", ORIGINAL_CURVE["curve_b"], range=(0.01, 5)),
        Parameter("curve_c", ORIGINAL_CURVE["curve_c"], range=(0.01, 5)),
        Parameter(
            "grey_body", 0, type=int, range=(0, 1), description="1 takes 0.983 below MMD 0.032"
        ),
    ],
    outputs=[SPECTRUM_OUTPUT],
    flags=[OUTSIDE_VALIDITY],
)

tes_temperature = PixelKernel(
    name="tes_temperature",
    version=1,
    source=SOURCE,
    description="Surface temperature in the band of highest emissivity",
    citation=TES_CITATION,
    inputs=[*RADIANCES_BY_BAND, SPECTRUM],
    parameters=PLANCK_CONSTANTS_BY_BAND,
    outputs=[LST_OUTPUT],
)

nem_round = PixelKernel(
    name="nem_round",
    version=1,
    source=SOURCE,
    description="Emissivities after one more correction for the reflected sky",
    citation=TES_CITATION,
    inputs=[*RADIANCES_BY_BAND, SPECTRUM, SURFACE_TEMPERATURE],
    parameters=PLANCK_CONSTANTS_BY_BAND,
    outputs=[SPECTRUM_OUTPUT],
)

reference_channel = PixelKernel(
    name="reference_channel",
    version=1,
    source=SOURCE,
    description="Surface temperature in one band of known emissivity",
    citation=REFERENCE_CHANNEL_CITATION,
    inputs=[*RADIANCES, Input("reference_emissivity", units="1", typical=(0.95, 0.99))],
    parameters=PLANCK_CONSTANTS,
    outputs=[LST_OUTPUT],
)

emissivity_at_temperature = PixelKernel(
    name="emissivity_at_temperature",
    version=1,
    source=SOURCE,
    description="A band's emissivity at a known surface temperature",
    citation=REFERENCE_CHANNEL_CITATION,
    inputs=[*RADIANCES, SURFACE_TEMPERATURE],
    parameters=PLANCK_CONSTANTS,
    outputs=[EMISSIVITY_OUTPUT],
    flags=[OUTSIDE_VALIDITY],
)
