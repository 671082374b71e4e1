"""Several layers of one window in a single buffer, so that they take one argument and one copy."""

from collections.abc import Sequence

from tilestream.model.grid import Shape
from tilestream.model.layer import Layer
from tilestream.model.scene import Array


class Bundle:
    """Layers that lie one after another, each as a whole plane.

    The wider types come first, which keeps every plane aligned. `offsets` has the bytes per pixel
    that lie before each layer.
    """

    def __init__(self, layers: Sequence[Layer]) -> None:
        self.layers = {layer.name: layer for layer in layers}
        self.offsets: dict[str, int] = {}
        self.pixel_bytes = 0
        for layer in sorted(layers, key=lambda layer: -layer.dtype.itemsize):
            self.offsets[layer.name] = self.pixel_bytes
            self.pixel_bytes += layer.dtype.itemsize

    def split(self, data: Array, shape: Shape) -> dict[str, Array]:
        """Each layer's plane, as a view of the bundle's bytes."""
        pixels = shape[0] * shape[1]
        planes = {}
        for name, layer in self.layers.items():
            start = self.offsets[name] * pixels
            plane = data[start : start + pixels * layer.dtype.itemsize]
            planes[name] = plane.view(layer.dtype).reshape(shape)
        return planes


def rounded(size: int, steps: int = 4) -> int:
    """A buffer's size, rounded up to one of `steps` per doubling so that the pool can reuse it."""
    unit = max((1 << (size.bit_length() - 1)) // steps, 16)
    return -(-size // unit) * unit
