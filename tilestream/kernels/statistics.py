"""Statistics of a whole scene."""

from pathlib import Path

from tilestream.kernels.api import Input, Output, ReduceKernel, Total

extrema = ReduceKernel(
    name="extrema",
    version=1,
    source=Path(__file__).with_suffix(".cl"),
    description="Lowest and highest value over the unmasked pixels",
    inputs=[Input("value")],
    totals=[Total("lowest", "min"), Total("highest", "max")],
    finish=lambda totals, _: {"minimum": totals["lowest"][0], "maximum": totals["highest"][0]},
    outputs=[Output("minimum", units=None), Output("maximum", units=None)],
)
