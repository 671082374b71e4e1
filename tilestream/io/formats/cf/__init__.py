"""Bands and grids from arrays that are described by the CF and GeoZarr conventions.

The arrays may be those of a Zarr group, a netCDF file or an xarray Dataset.
"""

from tilestream.io.formats.cf.group import FORMAT, MOSAIC_FORMAT, CfGroup
from tilestream.io.formats.cf.variable import CfVariable, slice_index

__all__ = ["FORMAT", "MOSAIC_FORMAT", "CfGroup", "CfVariable", "slice_index"]
