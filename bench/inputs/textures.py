"""Seeded noise with features of a chosen size, from which landscapes and clouds are simulated."""

from functools import cache

import numpy as np

PERIOD = 2048  # pixels, after which a texture repeats


@cache
def texture(size):
    """Return periodic noise of unit variance, with features of about `size` pixels; 0 is white."""
    white = np.random.default_rng(size).standard_normal((PERIOD, PERIOD), "f4")
    frequency = np.hypot(np.fft.fftfreq(PERIOD)[:, None], np.fft.rfftfreq(PERIOD))
    damping = (1 + (2 * size * frequency) ** 2) ** 1.25
    field = np.fft.irfft2(np.fft.rfft2(white) / damping)
    return ((field - field.mean()) / field.std()).astype("f4")


def cut(size, shape, random):
    """Return a piece of a texture, from anywhere in it."""
    rows = np.arange(shape[0]) + random.integers(PERIOD)
    cols = np.arange(shape[1]) + random.integers(PERIOD)
    return texture(size).take(cols, 1, mode="wrap").take(rows, 0, mode="wrap")


def mirrored(values, shape):
    """Return an image that is reflected to the right and downwards until it has a shape."""
    values = values[: shape[0], : shape[1]]
    padding = [(0, shape[0] - values.shape[0]), (0, shape[1] - values.shape[1])]
    return np.pad(values, padding, mode="symmetric")
