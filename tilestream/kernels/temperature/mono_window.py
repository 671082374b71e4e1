"""The mono-window methods: surface temperature as a line in one band's brightness temperature.

- `mono_window` is the algorithm of Qin et al. 2001. `qin_transmittance` and `qin_atmosphere`
  estimate its two atmospheric inputs from water vapour and from the air temperature.
- `statistical_mono_window` is the statistical mono-window (SMW) of Ermida et al. 2020.
"""

from dataclasses import replace
from pathlib import Path

from tilestream.kernels.coefficient_sets import COEFFICIENTS
from tilestream.kernels.declarations import Output, Parameter, PixelKernel, Table
from tilestream.kernels.temperature.quantities import (
    AIR_TEMPERATURE,
    BT,
    EMISSIVITY,
    LST_OUTPUT,
    OUTSIDE_VALIDITY,
    TRANSMITTANCE,
    WATER_VAPOUR,
)
from tilestream.kernels.temperature.uncertainty import FIT_ERROR, sigma, uncertainty_of

SOURCE = Path(__file__).with_suffix(".cl")
QIN_CITATION = "Qin et al. 2001, as given by Jiménez-Muñoz 2004, equations 4.11-4.23"

# The effective temperature of the whole atmosphere, as against that of the air near the ground.
ATMOSPHERE_TEMPERATURE = replace(AIR_TEMPERATURE, name="atmosphere_temperature")

mono_window = PixelKernel(
    name="mono_window",
    version=1,
    source=SOURCE,
    description="Surface temperature from transmittance and the atmosphere's temperature",
    citation=QIN_CITATION,
    coefficients=COEFFICIENTS / "mono_window.toml",
    inputs=[BT, EMISSIVITY, TRANSMITTANCE, ATMOSPHERE_TEMPERATURE],
    # Planck's law is linearised as B / (dB/dT) = a + b T.
    parameters=[Parameter("a", units="K"), Parameter("b")],
    outputs=[LST_OUTPUT],
    flags=[OUTSIDE_VALIDITY],
)
mono_window_uncertainty = uncertainty_of(
    mono_window,
    extra_inputs=[sigma(quantity) for quantity in mono_window.inputs],
    parameters=[*mono_window.parameters, FIT_ERROR],
)

qin_transmittance = PixelKernel(
    name="qin_transmittance",
    version=1,
    source=SOURCE,
    description="Transmittance of Landsat TM band 6 from water vapour",
    citation=QIN_CITATION,
    coefficients=COEFFICIENTS / "qin_transmittance.toml",
    inputs=[WATER_VAPOUR, sigma(WATER_VAPOUR)],
    # The intercept and slope of a line in water vapour: `dry` up to 1.6 g/cm2, `moist` above.
    parameters=[Table("dry"), Table("moist")],
    outputs=[
        Output("transmittance", range=(0, 1), step=1e-4, description="atmospheric transmittance"),
        Output("transmittance_uncertainty", range=(0, 1), step=1e-4, description="its one sigma"),
    ],
    flags=[OUTSIDE_VALIDITY],
)

qin_atmosphere = PixelKernel(
    name="qin_atmosphere",
    version=1,
    source=SOURCE,
    description="Effective temperature of the atmosphere from that of the air",
    citation=QIN_CITATION,
    coefficients=COEFFICIENTS / "qin_atmosphere.toml",
    inputs=[AIR_TEMPERATURE, sigma(AIR_TEMPERATURE)],
    parameters=[Parameter("ta0", units="K"), Parameter("ta1")],  # ta0 + ta1 * air_temperature
    outputs=[
        Output(
            "atmosphere_temperature",
            units="K",
            range=(180, 340),
            step=0.01,
            description="effective temperature of the atmosphere",
        ),
        Output(
            "atmosphere_temperature_uncertainty",
            units="K",
            range=(0, 30),
            step=0.01,
            description="its one sigma",
        ),
    ],
)

statistical_mono_window = PixelKernel(
    name="statistical_mono_window",
    version=1,
    source=SOURCE,
    description="Surface temperature from one band, by class of water vapour",
    citation="Ermida et al. 2020",
    coefficients=COEFFICIENTS / "statistical_mono_window.toml",
    inputs=[BT, EMISSIVITY, WATER_VAPOUR],
    # A, B and C for each of ten classes of water vapour, 0.6 g/cm2 wide: T = (A bt + B) / e + C.
    parameters=[Table("classes")],
    outputs=[LST_OUTPUT],
)
statistical_mono_window_uncertainty = uncertainty_of(
    statistical_mono_window,
    extra_inputs=[sigma(quantity) for quantity in statistical_mono_window.inputs],
    parameters=[*statistical_mono_window.parameters, FIT_ERROR],
)
