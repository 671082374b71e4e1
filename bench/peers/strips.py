"""Running NumPy code on a few rows at a time, so that its temporaries stay in the cache."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

STRIP_PIXELS = 65536  # 256 KiB of float32


def in_strips(function, dtypes, *images, pixels=STRIP_PIXELS, threads=1):
    """Apply a function of single pixels to images, and return its results as whole images.

    The function takes a strip of each image. For each of `dtypes` it returns an array, or a number
    that holds for the whole strip. Under Dask one thread is right, since each core has a tile.
    """
    height, width = images[0].shape
    results = tuple(np.empty((height, width), dtype) for dtype in dtypes)
    rows = max(pixels // max(width, 1), 1)  # Dask tries a function on empty arrays

    def fill(top):
        strip = slice(top, top + rows)
        with np.errstate(all="ignore"):
            parts = function(*(image[strip] for image in images))
            for result, part in zip(results, parts, strict=True):
                result[strip] = part

    tops = range(0, height, rows)
    if threads == 1:
        for top in tops:
            fill(top)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fill, tops))
    return results
