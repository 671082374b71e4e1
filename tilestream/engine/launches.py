"""Launches generated kernels, for a recipe's tiles, a warp's patches and composites alike.

Every generated kernel takes the constant buffer and the region to compute. After those it takes,
for each of its device arrays, a buffer and the window that the buffer covers.
"""

from collections.abc import Iterable, Mapping

from tilestream.device.compute import Argument, Compute, QueuedLaunch
from tilestream.device.pool import Buffer
from tilestream.model.grid import EMPTY_WINDOW, Window
from tilestream.plan.codegen.builder import EntryPoint
from tilestream.plan.schedule.launches import DeviceArray

PlacedBuffer = tuple[Buffer, Window]  # a buffer, and the window of a grid that it covers


def prepare_kernels(entries: Iterable[EntryPoint], compute: Compute) -> None:
    """Make a program's kernels ready, so that no later launch has to compile."""
    for entry in entries:
        idle_arguments: list[Argument] = [None, EMPTY_WINDOW]  # no constants, and an empty region
        idle_arguments += [None, EMPTY_WINDOW] * len(entry.arrays)
        compute.prepare(entry.name, idle_arguments)


def launch(
    compute: Compute,
    entry: EntryPoint,
    constants: Buffer,
    region: Window,
    arrays: Mapping[DeviceArray, PlacedBuffer],
    copies: int = 0,
) -> QueuedLaunch:
    """Start a generated kernel on a region, and return the launch to wait for.

    `arrays` says where each of the kernel's arrays is. `copies` is as in `Compute.over_pixels`.
    """
    arguments: list[Argument] = [constants, region]
    for array in entry.arrays:
        arguments += arrays[array]
    return compute.over_pixels(entry.name, region, arguments, copies)
