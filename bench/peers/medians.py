"""The middle values of a stack of packed images, from which the peers take their medians."""

import numpy as np
from harness.stores import NODATA


def middle_values(layers):
    """Return each pixel's higher and lower middle value, and how many values it has.

    The two are the same if the count is odd, and NODATA if it is 0. On so short an axis, a sorting
    network is several times as fast as np.sort.
    """
    layers = list(layers)
    shape = layers[0].shape
    for end in range(1, len(layers)):
        for n in range(end, 0, -1):
            higher = np.maximum(layers[n - 1], layers[n])
            layers[n] = np.minimum(layers[n - 1], layers[n])
            layers[n - 1] = higher
    ordered = np.stack(layers).reshape(len(layers), -1)  # falling, so NODATA comes last
    count = (ordered != NODATA).sum(0, "i2")
    pixels = np.arange(count.size)

    def at_rank(rank):
        return ordered.take(rank.astype(int) * pixels.size + pixels).reshape(shape)

    return at_rank((count - 1) // 2), at_rank(count // 2), count.reshape(shape)
