"""What a run reports, while it goes and when it ends."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """`done` of `total` tiles are finished, counting every pass over the scene."""

    done: int
    total: int


@dataclass
class Stats:
    """`seconds` runs from opening the input to the last write, without imports and compilation.

    `device_seconds` is the time in kernels, by the device's clock.
    In the shared transfer mode, bytes are handed to and from the device rather than copied.
    """

    seconds: float = 0.0
    compile_seconds: float = 0.0
    device_seconds: float = 0.0
    pixels: int = 0
    tiles: int = 0
    empty_tiles: int = 0
    resumed_tiles: int = 0
    bytes_to_device: int = 0
    bytes_from_device: int = 0
    kernel_launches: int = 0
    device_allocations: int = 0
    peak_device_bytes: int = 0
    device: str = ""
    transfer: str = ""
