"""Zarr stores, on a disk, in a zip file or at a URL."""
