"""Reading a raster that lies on another grid."""

from pathlib import Path
from typing import Any

from tilestream.kernels.declarations import GatherKernel, Input, Output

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

cubic = GatherKernel(
    name="cubic",
    version=1,
    source=SOURCE,
    description="Cubic convolution of the sixteen cells around the pixel's centre",
    citation="Keys 1981, IEEE Transactions on Acoustics, Speech, and Signal Processing 29, 1153",
    reach=2,
    inputs=[Input("source")],
    outputs=[Output("value", units=None)],
)

average = GatherKernel(
    name="average",
    version=2,
    source=SOURCE,
    description="The mean of the cells under the pixel, by the area that each shares with it",
    inputs=[Input("source", optional=True)],
    outputs=[Output("value", units=None)],
)

BLOCKS: dict[str, Any] = {
    "version": 1,
    "source": SOURCE,
    "citation": "Palomo Arroyo 2012, equation 4.4",
    "reach": 1,
}
CELLS = Input("source", optional=True)

block_statistics = GatherKernel(
    name="block_statistics",
    description="Statistics of the whole cells that make up a coarser pixel",
    inputs=[CELLS],
    outputs=[
        Output(f"block_{name}", units=None, description=f"{name} of the block")
        for name in ("mean", "std", "min", "max", "median")
    ],
    **BLOCKS,
)

block_entropy = GatherKernel(
    name="block_entropy",
    description="The entropy of those cells",
    inputs=[CELLS, Input("lowest", typical=(0, 0)), Input("highest", typical=(1, 1))],
    outputs=[Output("entropy", units="bit", range=(0, 8.1), step=2e-4, description="entropy")],
    **BLOCKS,
)
