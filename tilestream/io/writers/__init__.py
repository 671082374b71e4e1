"""Writers of products, as Zarr stores or as xarray Datasets."""
