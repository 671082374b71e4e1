"""This package plans the two steps of a mosaic.

1. A scene is warped onto the mosaic's grid, which gives an observation. `warp` plans that, and
   `warp_code` writes its OpenCL C.
2. The observations of a chunk and period are composited. `layers` decides which arrays result,
   `stacks` fits the observations into memory, and `composite_code` writes the OpenCL C.
"""
