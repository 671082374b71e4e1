"""The plugin API, the registry of kernels, and the built-in kernels.

A kernel is one method: an OpenCL C function with its declaration in Python. `declarations` has the
classes for declaring one, and `registry` finds kernels by name. The built-in kernels are in the
folders `temperature`, `surface` and `generic`, where each `.cl` file holds the functions that the
`.py` file of the same name declares. Published coefficients are in `coefficients`, and the tables
of land-cover classes in `landcover`.
"""
