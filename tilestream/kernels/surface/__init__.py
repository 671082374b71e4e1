"""Kernels of the surface: reflectance, masks, terrain, vegetation and emissivity."""
