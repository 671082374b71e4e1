"""The steps on the device that a recipe's tiles, a warp's patches and a composite all take."""

from collections.abc import Iterable, Mapping

from tilestream.device.compute import Argument, Compute, Launch
from tilestream.device.pool import Buffer
from tilestream.model.grid import NOTHING, Window
from tilestream.plan.codegen.builder import EntryPoint
from tilestream.plan.schedule.launches import DeviceArray

Placed = tuple[Buffer, Window]  # a buffer, and the window of a grid that it covers


def prepare(entries: Iterable[EntryPoint], compute: Compute) -> None:
    """Makes a program's kernels ready, so that no later launch has to compile."""
    for entry in entries:
        compute.prepare(entry.name, [None, NOTHING] * (1 + len(entry.planes)))


def launch(
    compute: Compute,
    entry: EntryPoint,
    constants: Buffer,
    region: Window,
    planes: Mapping[DeviceArray, Placed],
    copies: int = 0,
) -> Launch:
    """Starts a generated kernel on a region. `copies` is as in `Compute.over_pixels`."""
    arguments: list[Argument] = [constants, region]
    for plane in entry.planes:
        arguments += planes[plane]
    return compute.over_pixels(entry.name, region, arguments, copies)
