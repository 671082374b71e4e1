"""Surface temperature as a line in one band's brightness temperature."""

from dataclasses import replace
from pathlib import Path

from tilestream.kernels.declarations import Output, Parameter, PixelKernel, Table
from tilestream.kernels.temperature.thermal import (
    AIR_TEMPERATURE,
    BT,
    COEFFICIENTS,
    EMISSIVITY,
    FIT_ERROR,
    LST,
    OUTSIDE_VALIDITY,
    TRANSMITTANCE,
    WATER_VAPOUR,
    sigma,
    uncertainty_of,
)

SOURCE = Path(__file__).with_suffix(".cl")
QIN = "Qin et al. 2001, as given by Jiménez-Muñoz 2004, equations 4.11-4.23"

mono_window = PixelKernel(
    name="mono_window",
    version=1,
    source=SOURCE,
    description="Surface temperature from transmittance and the atmosphere's temperature",
    citation=QIN,
    coefficients=COEFFICIENTS / "mono_window.toml",
    inputs=[BT, EMISSIVITY, TRANSMITTANCE, replace(AIR_TEMPERATURE, name="atmosphere_temperature")],
    parameters=[Parameter("a", units="K"), Parameter("b")],
    outputs=[LST],
    flags=[OUTSIDE_VALIDITY],
)
mono_window_uncertainty = uncertainty_of(
    mono_window, [*map(sigma, mono_window.inputs)], [*mono_window.parameters, FIT_ERROR]
)

qin_transmittance = PixelKernel(
    name="qin_transmittance",
    version=1,
    source=SOURCE,
    description="Transmittance of Landsat TM band 6 from water vapour",
    citation=QIN,
    coefficients=COEFFICIENTS / "qin_transmittance.toml",
    inputs=[WATER_VAPOUR, sigma(WATER_VAPOUR)],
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
    citation=QIN,
    coefficients=COEFFICIENTS / "qin_atmosphere.toml",
    inputs=[AIR_TEMPERATURE, sigma(AIR_TEMPERATURE)],
    parameters=[Parameter("ta0", units="K"), Parameter("ta1")],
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
    parameters=[Table("classes")],
    outputs=[LST],
)
statistical_mono_window_uncertainty = uncertainty_of(
    statistical_mono_window,
    [*map(sigma, statistical_mono_window.inputs)],
    [*statistical_mono_window.parameters, FIT_ERROR],
)
