"""Kernels of surface temperature, and of the water vapour that it depends on."""
