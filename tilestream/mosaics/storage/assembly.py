"""Puts windows together from the parts in which they are computed."""

import threading
from collections.abc import Hashable, Iterable, Mapping

import numpy as np

from tilestream.model.grid import Window
from tilestream.model.layer import Layer
from tilestream.model.scene import Array

Planes = Mapping[str, Array]  # by layer; an empty mapping means that all are fill


class Assembler:
    """Collects parts from several threads, and gives each window back once it is complete."""

    def __init__(self, layers: Iterable[Layer]) -> None:
        self._layers = list(layers)
        self._planes: dict[Hashable, dict[str, Array]] = {}
        self._lacking: dict[Hashable, int] = {}
        self._lock = threading.Lock()

    def add(self, key: Hashable, whole: Window, part: Window, values: Planes) -> Planes | None:
        """Takes a part of the window `whole`, and returns all of that if it was the last."""
        if part == whole:
            return values
        with self._lock:
            planes = self._planes.setdefault(key, {})
            if values and not planes:
                for layer in self._layers:
                    planes[layer.name] = np.full(whole.shape, layer.fill, layer.dtype)
        for name, plane in values.items():
            planes[name][part.within(whole).slices] = plane
        with self._lock:
            self._lacking[key] = self._lacking.get(key, whole.size) - part.size
            if self._lacking[key]:
                return None
            del self._lacking[key]
            return self._planes.pop(key)
