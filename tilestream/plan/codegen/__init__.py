"""Code generation writes the OpenCL C of a plan.

`program` is the place to start. It has `fuse` write one kernel for each launch, and joins those
with the science kernels and with the `.cl` files of this folder, which hold the fixed code that
generated kernels call. `builder` explains the frame that all generated kernels share.

Every generated variable gets a number, as in `red_12`, to keep it distinct. The examples in these
modules are simplified: they have plainer names, no such numbers, and `...` for what is left out.
"""
