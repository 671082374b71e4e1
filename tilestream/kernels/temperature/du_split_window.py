"""Surface temperature by a split window that is fitted within ranges of water vapour."""

from pathlib import Path

from tilestream.kernels.declarations import Parameter, PixelKernel, Table
from tilestream.kernels.temperature.split_window import SIGMAS, TWO_BANDS
from tilestream.kernels.temperature.thermal import (
    COEFFICIENTS,
    LST,
    OUTSIDE_VALIDITY,
    uncertainty_of,
)

du_split_window = PixelKernel(
    name="du_split_window",
    version=1,
    source=Path(__file__).with_suffix(".cl"),
    description="Surface temperature from two bands, by range of water vapour",
    citation="Du et al. 2015",
    coefficients=COEFFICIENTS / "du_split_window.toml",
    inputs=TWO_BANDS,
    parameters=[Table("ranges"), Parameter("highest", units="g/cm2")],
    outputs=[LST],
    flags=[OUTSIDE_VALIDITY],
)
du_split_window_uncertainty = uncertainty_of(du_split_window, SIGMAS, du_split_window.parameters)
