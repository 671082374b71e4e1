"""What a run reports, while it goes and when it ends."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields


@dataclass(frozen=True)
class Progress:
    """`done` of `total` tiles are finished, counting every pass over the scene."""

    done: int
    total: int


@dataclass
class Stats:
    """`seconds` runs from opening the input to the last write, without imports and compilation.

    `device_seconds` is the time in kernels, by the device's clock. `read_seconds`, `wait_seconds`
    and `write_seconds` add up the time of all threads in reading, on the device and in writing.
    In the shared transfer mode, bytes are handed to and from the device rather than copied.

    After an update of a mosaic, `observation_bytes` is the size of all its stored observations.
    `observations_over_composites` compares the two in the chunks that were written.
    """

    seconds: float = 0.0
    compile_seconds: float = 0.0
    device_seconds: float = 0.0
    read_seconds: float = 0.0
    wait_seconds: float = 0.0
    write_seconds: float = 0.0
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
    tiles_by_device: list[int] = field(default_factory=list)  # if there are several
    observation_bytes: int = 0
    observations_over_composites: float = 0.0

    @property
    def limit(self) -> str | None:
        """What the threads spent most on: `reading`, `device` or `writing`."""
        spent = {"reading": self.read_seconds, "device": self.wait_seconds}
        spent["writing"] = self.write_seconds
        return max(spent, key=spent.__getitem__) if any(spent.values()) else None


def add(total: Stats, part: Stats) -> None:
    """Parts compile while others work, so that time stays on the clock."""
    for name in (item.name for item in fields(Stats) if item.name != "compile_seconds"):
        old, new = getattr(total, name), getattr(part, name)
        largest = name == "peak_device_bytes" or isinstance(new, str | list)
        setattr(total, name, max(old, new) if largest else old + new)


def of_devices(parts: Sequence[Stats]) -> Stats:
    if len(parts) == 1:
        return parts[0]
    total = Stats()
    for part in parts:
        add(total, part)
    total.device = " + ".join(part.device for part in parts)
    total.tiles_by_device = [part.tiles for part in parts]
    return total
