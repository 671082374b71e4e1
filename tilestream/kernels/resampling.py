"""Reading a raster that lies on another grid."""

from pathlib import Path

from tilestream.kernels.api import GatherKernel, Input, Output

SOURCE = Path(__file__).with_suffix(".cl")

nearest = GatherKernel(
    name="nearest",
    version=1,
    source=SOURCE,
    description="The cell under the pixel's centre",
    inputs=[Input("source")],
    outputs=[Output("value", units=None)],
)

bilinear = GatherKernel(
    name="bilinear",
    version=1,
    source=SOURCE,
    description="Interpolation between the four cells around the pixel's centre",
    reach=1,
    inputs=[Input("source")],
    outputs=[Output("value", units=None)],
)

average = GatherKernel(
    name="average",
    version=1,
    source=SOURCE,
    description="The mean of the cells under the pixel, by the area that each shares with it",
    inputs=[Input("source")],
    outputs=[Output("value", units=None)],
)
