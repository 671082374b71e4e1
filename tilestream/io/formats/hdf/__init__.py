"""HDF4, HDF5 and netCDF files, read through their own libraries."""
