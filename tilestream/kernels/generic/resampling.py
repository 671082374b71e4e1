"""Kernels that resample a raster from another grid onto the product's.

The methods are nearest neighbour, bilinear interpolation, Keys's cubic convolution and the
area-weighted average. Two more kernels give statistics of the block of finer cells in each pixel.
"""

from pathlib import Path

from tilestream.kernels.declarations import GatherKernel, Input, Output

SOURCE = Path(__file__).with_suffix(".cl")
BLOCK_CITATION = "Palomo Arroyo 2012, equation 4.4"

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

block_statistics = GatherKernel(
    name="block_statistics",
    version=1,
    source=SOURCE,
    description="Statistics of the whole cells that make up a coarser pixel",
    citation=BLOCK_CITATION,
    reach=1,
    inputs=[Input("source", optional=True)],
    outputs=[
        Output("block_mean", units=None, description="mean of the block"),
        Output("block_std", units=None, description="std of the block"),
        Output("block_min", units=None, description="min of the block"),
        Output("block_max", units=None, description="max of the block"),
        Output("block_median", units=None, description="median of the block"),
    ],
)

block_entropy = GatherKernel(
    name="block_entropy",
    version=1,
    source=SOURCE,
    description="The entropy of those cells",
    citation=BLOCK_CITATION,
    reach=1,
    inputs=[
        Input("source", optional=True),
        # The extremes of the whole band, which the histogram's 256 bins span.
        Input("lowest", typical=(0, 0)),
        Input("highest", typical=(1, 1)),
    ],
    outputs=[Output("entropy", units="bit", range=(0, 8.1), step=2e-4, description="entropy")],
)
