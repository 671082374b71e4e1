"""Timing a peer's work apart from its imports."""

import time
import warnings
from contextlib import contextmanager, suppress


def load_xarray_and_dask():
    """Import now what xarray, Dask and Zarr would import at their first use, on the clock."""
    import dask.array  # noqa: F401
    import xarray as xr

    with suppress(ImportError):
        import distributed  # noqa: F401
    xr.backends.list_engines()


@contextmanager
def printing_seconds():
    """Time a block, and print its seconds for the benchmark to read."""
    warnings.simplefilter("ignore")  # of NaN under the masks, and rasterio's in threads
    start = time.perf_counter()
    yield
    print(f"{time.perf_counter() - start:.4f}")
