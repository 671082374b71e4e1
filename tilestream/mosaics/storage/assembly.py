"""An assembler puts windows together from the smaller parts in which they are computed."""

import threading
from collections.abc import Hashable, Iterable, Mapping

import numpy as np

from tilestream.model.grid import Window
from tilestream.model.layer import Layer
from tilestream.model.scene import Array

LayerArrays = Mapping[str, Array]  # by the layer's name; an empty mapping means that all are fill


class Assembler:
    """A collector of parts, from several threads, that gives each window back once it is complete.

    The parts of a window must cover it without overlapping, since only their pixels are counted.
    """

    def __init__(self, layers: Iterable[Layer]) -> None:
        self._layers = list(layers)
        self._arrays: dict[Hashable, dict[str, Array]] = {}
        self._missing_pixels: dict[Hashable, int] = {}
        self._lock = threading.Lock()

    def add(
        self, key: Hashable, whole: Window, part: Window, values: LayerArrays
    ) -> LayerArrays | None:
        """Take the values of one part of the window `whole`, which `key` tells from the others.

        Return the values of the whole window if this was its last part, and otherwise None. A part
        that is the whole window is given straight back, without a copy.
        """
        if part == whole:
            return values
        with self._lock:
            arrays = self._arrays.setdefault(key, {})
            if values and not arrays:  # the first part that is not all fill
                for layer in self._layers:
                    arrays[layer.name] = np.full(whole.shape, layer.fill, layer.dtype)
        # Parts do not overlap, so threads can copy them in side by side.
        for name, array in values.items():
            arrays[name][part.within(whole).slices] = array
        with self._lock:
            self._missing_pixels[key] = self._missing_pixels.get(key, whole.size) - part.size
            if self._missing_pixels[key]:
                return None
            del self._missing_pixels[key]
            return self._arrays.pop(key)
