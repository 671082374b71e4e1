"""What a run reports: its progress while it goes, and its statistics when it ends."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields


@dataclass(frozen=True)
class Progress:
    """How far a run has come, as given to its `progress` callback.

    Attributes
    ----------
    done : int
        The units of work that are finished.
    total : int
        The units of work in all. For one scene these are tiles, each counted once for every pass
        over the scene. Other work has units of its own, so rely only on the ratio.

    Examples
    --------
    >>> import tilestream
    >>> def show(progress):
    ...     print(f"{progress.done / progress.total:.0%}")
    >>> show(tilestream.Progress(done=3, total=12))
    25%
    >>> tilestream.run("scene.zarr", "lst.zarr", progress=show)  # doctest: +SKIP
    """

    done: int
    total: int


@dataclass
class Stats:
    """The time, work and memory that a run took.

    A field that does not apply to the run is zero or empty.

    Attributes
    ----------
    seconds : float
        The time from opening the input to the last write, without imports and `compile_seconds`.
    compile_seconds : float
        The time in compiling programs, or in loading them from the cache.
    device_seconds : float
        The time in kernels, by the device's clock.
    read_seconds : float
        The time in reading and decoding input. Like the next two it is summed over all threads,
        and so may exceed `seconds`.
    wait_seconds : float
        The time in waiting for the device: for its kernels and for transfers.
    write_seconds : float
        The time in encoding and writing results.
    pixels : int
        The pixels of the product's grid. For a mosaic, the pixels that were composited.
    tiles : int
        The tiles that those pixels were divided into, including empty and resumed ones.
    empty_tiles : int
        The tiles that had no data, and were written as fill without being computed.
    resumed_tiles : int
        The tiles that an interrupted run had already finished. For a mosaic, the chunks.
    bytes_to_device : int
        The bytes that were uploaded. In the shared transfer mode they are handed over in place
        rather than copied.
    bytes_from_device : int
        The bytes that were downloaded, or likewise handed back.
    kernel_launches : int
        The number of launches.
    device_allocations : int
        The number of buffers that were allocated on the device. Reusing one does not count.
    peak_device_bytes : int
        The most device memory that was allocated at once, on any one device.
    device : str
        The name of the device. Several are joined by " + ".
    transfer : str
        The transfer mode: "shared" or "copy".
    tiles_by_device : list of int
        The tiles that each device took, if there were several devices.
    observation_bytes : int
        After an update of a mosaic, the size of all its stored observations.
    observations_over_composites : float
        How many times larger the stored observations are than their composites, in the chunks
        that the update wrote.

    Examples
    --------
    >>> import tilestream
    >>> stats = tilestream.run("scene.zarr", "lst.zarr").stats  # doctest: +SKIP
    >>> megapixels_per_second = stats.pixels / stats.seconds / 1e6  # doctest: +SKIP
    >>> tilestream.Stats(read_seconds=4.0, wait_seconds=1.5, write_seconds=2.0).limit
    'reading'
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
    tiles_by_device: list[int] = field(default_factory=list)
    observation_bytes: int = 0
    observations_over_composites: float = 0.0

    @property
    def limit(self) -> str | None:
        """What the threads spent most time on: "reading", "device" or "writing".

        It is None if no time was measured.
        """
        seconds = {
            "reading": self.read_seconds,
            "device": self.wait_seconds,
            "writing": self.write_seconds,
        }
        if not any(seconds.values()):
            return None
        return max(seconds, key=lambda activity: seconds[activity])


def add_stats(total: Stats, part: Stats) -> None:
    """Add the statistics of one part of a run to `total`, in place.

    Counts and times are summed. Of the peak, and of text and lists, the greater is kept, so that
    any value replaces an empty one. `compile_seconds` is left alone: one part compiles while
    others work, so that time must not be taken off the run's clock.
    """
    for stats_field in fields(Stats):
        name = stats_field.name
        if name == "compile_seconds":
            continue
        so_far = getattr(total, name)
        value = getattr(part, name)
        if name == "peak_device_bytes" or isinstance(value, str | list):
            setattr(total, name, max(so_far, value))
        else:
            setattr(total, name, so_far + value)


def combine_device_stats(parts: Sequence[Stats]) -> Stats:
    """Return the statistics of a whole run, from those of each device that took part."""
    if len(parts) == 1:
        return parts[0]
    total = Stats()
    for part in parts:
        add_stats(total, part)
    total.device = " + ".join(part.device for part in parts)
    total.tiles_by_device = [part.tiles for part in parts]
    return total
