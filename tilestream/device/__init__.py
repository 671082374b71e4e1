"""OpenCL devices: finding them, their memory, transfers, compilation and launches.

This is the only package that imports pyopencl.
"""
