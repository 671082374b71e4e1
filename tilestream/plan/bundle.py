"""A bundle holds several layers of one window in a single buffer.

The layers then take one kernel argument and one transfer, however many they are.
"""

from collections.abc import Sequence

from tilestream.model.grid import Shape
from tilestream.model.layer import Layer
from tilestream.model.scene import Array


class Bundle:
    """The arrangement of several layers in one buffer: all pixels of one, then all of the next.

    The layers with wider types come first, which keeps every layer aligned.

    Attributes
    ----------
    layers
        The layers by name, in the order given.
    offsets
        For each layer, the bytes per pixel of the layers before it. Multiplied by the number of
        pixels, that is the byte at which the layer starts.
    pixel_bytes
        The bytes per pixel of all layers together.
    """

    def __init__(self, layers: Sequence[Layer]) -> None:
        self.layers = {layer.name: layer for layer in layers}
        self.offsets: dict[str, int] = {}
        self.pixel_bytes = 0
        for layer in sorted(layers, key=lambda layer: -layer.dtype.itemsize):
            self.offsets[layer.name] = self.pixel_bytes
            self.pixel_bytes += layer.dtype.itemsize

    def split(self, data: Array, shape: Shape) -> dict[str, Array]:
        """Return each layer as an array of `shape`, which is a view of the bundle's bytes."""
        pixels = shape[0] * shape[1]
        arrays = {}
        for name, layer in self.layers.items():
            start = self.offsets[name] * pixels
            end = start + pixels * layer.dtype.itemsize
            arrays[name] = data[start:end].view(layer.dtype).reshape(shape)
        return arrays


def rounded_size(size: int, steps: int = 4) -> int:
    """Round a buffer's size up, so that the pool can reuse the buffer for similar requests.

    There are `steps` sizes from one power of two to the next, at least 16 bytes apart. With four
    steps, they run 1024, 1280, 1536, 1792, 2048, 2560 and so on.
    """
    power_of_two = 1 << (size.bit_length() - 1)
    unit = max(power_of_two // steps, 16)
    return (size + unit - 1) // unit * unit
