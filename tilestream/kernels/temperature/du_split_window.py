"""The split window of Du et al. 2015, whose coefficients are fitted within ranges of water vapour.

    T = b0 + (b1 + b2 x + b3 y) (Ti + Tj)/2 + (b4 + b5 x + b6 y) (Ti - Tj)/2 + b7 (Ti - Tj)^2

Here x = (1 - e)/e and y = de/e^2, with the mean e and the difference de of the two emissivities.
"""

from pathlib import Path

from tilestream.kernels.coefficient_sets import COEFFICIENTS
from tilestream.kernels.declarations import Parameter, PixelKernel, Table
from tilestream.kernels.temperature.quantities import LST_OUTPUT, OUTSIDE_VALIDITY
from tilestream.kernels.temperature.split_window import SPLIT_WINDOW_INPUTS, SPLIT_WINDOW_SIGMAS
from tilestream.kernels.temperature.uncertainty import uncertainty_of

SOURCE = Path(__file__).with_suffix(".cl")

du_split_window = PixelKernel(
    name="du_split_window",
    version=1,
    source=SOURCE,
    description="Surface temperature from two bands, by range of water vapour",
    citation="Du et al. 2015",
    coefficients=COEFFICIENTS / "du_split_window.toml",
    inputs=SPLIT_WINDOW_INPUTS,
    parameters=[
        # Up to five rows: the least and most water vapour, b0 to b7, and the fit's RMSE in K.
        Table("ranges"),
        # More water vapour than this is taken to be this, and the pixel is flagged.
        Parameter("highest", units="g/cm2"),
    ],
    outputs=[LST_OUTPUT],
    flags=[OUTSIDE_VALIDITY],
)
# It takes no `fit_error`, since each range has its own.
du_split_window_uncertainty = uncertainty_of(
    du_split_window,
    extra_inputs=SPLIT_WINDOW_SIGMAS,
    parameters=du_split_window.parameters,
)
