"""The reader of Zarr stores."""
