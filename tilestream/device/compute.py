"""Runs a program's kernels on a device, and fills and copies buffers there."""

import struct
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyopencl as cl

from tilestream.device.context import Context
from tilestream.device.pace import Pace
from tilestream.device.pool import Buffer
from tilestream.device.programs import build
from tilestream.model.errors import InputError
from tilestream.model.grid import Window

# A kernel gets a buffer as a pointer, a window as an int4, and None as a null pointer.
Argument = Buffer | Window | None
# Called with a kernel's name, and the times at which it started and ended by `time.perf_counter`.
LaunchListener = Callable[[str, float, float], object]

DEFAULT_GROUP_SIZE = 64  # work-items along a row: a multiple of every GPU's wavefront
_INT4 = struct.Struct("=4i")
_POINTER_BYTES = 8
_NANOSECONDS_PER_SECOND = 1e9


class QueuedLaunch(NamedTuple):
    """A launch that has been handed to the driver, and may not have finished."""

    name: str  # of the kernel
    pixels: int
    event: cl.Event
    queued_at: float  # by the host's `time.perf_counter`


class _PreparedKernel(NamedTuple):
    """A kernel that is ready to launch, with the number of work-items in its work-groups."""

    kernel: cl.Kernel
    group_size: int


def _set_arguments(kernel: cl.Kernel, arguments: Sequence[Argument]) -> None:
    """Set all the arguments of a kernel's next launch."""
    # `set_arg` tries every other type before it takes bytes, which is 70 times slower.
    set_bytes = getattr(kernel, "_set_arg_buf", kernel.set_arg)
    for position, argument in enumerate(arguments):
        if isinstance(argument, Window):
            set_bytes(position, _INT4.pack(*argument))
        else:
            kernel.set_arg(position, argument.memory if argument else None)


def _round_up(number: int, multiple: int) -> int:
    return (number + multiple - 1) // multiple * multiple


@lru_cache(maxsize=64)
def _paces(context: Context, source: str) -> defaultdict[str, Pace]:
    """Return the pace of each kernel of a program, by name. Later runs start from these."""
    return defaultdict(Pace)


class Compute:
    """A compiled program, with the command queue that runs its kernels.

    Each command waits for the events of the buffers that it touches, and then becomes their only
    event. That keeps it in order with the transfers, which have other queues. Any thread may
    queue commands.

    `launches` counts the launches so far. `seconds` is the time in those that have been waited
    for, by the device's clock, and `listener` is told of each of them.
    """

    def __init__(
        self, context: Context, source: str, listener: LaunchListener | None = None
    ) -> None:
        self._context = context
        self._listener = listener
        self._queue = cl.CommandQueue(
            context.handle, properties=cl.command_queue_properties.PROFILING_ENABLE
        )
        self._program = build(context, source)
        self._paces = _paces(context, source)
        self._kernels: dict[str, _PreparedKernel] = {}
        self._lock = threading.RLock()  # a kernel object is not thread-safe
        self.launches = 0
        self.seconds = 0.0

    def prepare(self, name: str, idle_arguments: Sequence[Argument]) -> None:
        """Make a kernel ready to launch.

        Drivers finish compiling at the first launch, so the kernel is launched once here. With
        `idle_arguments` it must do nothing.
        """
        kernel = cl.Kernel(self._program, name)
        argument_bytes = sum(
            _INT4.size if isinstance(argument, Window) else _POINTER_BYTES
            for argument in idle_arguments
        )
        if argument_bytes > self._context.device._handle.max_parameter_size:
            raise InputError("one launch has more arrays than the device allows; ask for fewer")
        self._kernels[name] = _PreparedKernel(kernel, self._group_size(kernel))
        self.over_pixels(name, Window(0, 0, 1, 1), idle_arguments)
        self._queue.finish()
        self.launches -= 1  # the idle one does not count

    def _group_size(self, kernel: cl.Kernel) -> int:
        """Return the tuned or default work-group size, cut to a power of two that is allowed."""
        context = self._context
        device = context.device._handle
        if context.by_rows:
            preferred = context.tuning.group or 1
            device_limit = device.max_work_item_sizes[1]
        else:
            preferred = context.tuning.group or DEFAULT_GROUP_SIZE
            device_limit = device.max_work_item_sizes[0]
        kernel_limit = kernel.get_work_group_info(cl.kernel_work_group_info.WORK_GROUP_SIZE, device)
        size: int = min(preferred, kernel_limit, device_limit)
        return 1 << (size.bit_length() - 1)

    def over_pixels(
        self, name: str, region: Window, arguments: Sequence[Argument], copies: int = 0
    ) -> QueuedLaunch:
        """Launch a prepared kernel on every pixel of a region, and return the launch to wait for.

        `copies` is the number of copies of the totals or scratch space that the kernel writes, if
        it has any. Where a work-item takes rows, just that many work-items are started, so that
        each has a copy to itself.
        """
        group_size = self._kernels[name].group_size
        if not self._context.by_rows:
            # A work-item takes a pixel, as on a GPU.
            return self._launch_in_strips(name, region, arguments, group_size)
        if copies:  # one work-item for each copy, and they share out the rows
            return self._launch(name, region.size, arguments, (1, copies), (1, 1))
        # One work-item for each row.
        work_items = _round_up(region.height, group_size)
        return self._launch(name, region.size, arguments, (1, work_items), (1, group_size))

    def _launch_in_strips(
        self, name: str, region: Window, arguments: Sequence[Argument], group_size: int
    ) -> QueuedLaunch:
        """Launch a work-item for each pixel, in strips of rows if the device has a watchdog.

        Every strip but the last is waited for, since its speed sets the size of the next.
        """
        padded_width = _round_up(region.width, group_size)
        first_row = 0
        while True:
            rows_left = region.height - first_row
            rows = rows_left
            if self._context.watched:
                rows_allowed = max(self._paces[name].pixels // region.width, 1)
                rows = min(rows_allowed, rows_left)
            global_size = (padded_width, rows)
            local_size = (group_size, 1)
            offset = (0, first_row)
            strip = self._launch(
                name, rows * region.width, arguments, global_size, local_size, offset
            )
            if rows == rows_left:
                return strip
            self.wait([strip])
            first_row += rows

    def _launch(
        self, name: str, pixels: int, arguments: Sequence[Argument], *nd_range: tuple[int, int]
    ) -> QueuedLaunch:
        """Queue one launch. `nd_range` is its global size, its local size and any offset."""
        kernel = self._kernels[name].kernel
        buffers = [argument for argument in arguments if isinstance(argument, Buffer)]
        with self._lock:
            _set_arguments(kernel, arguments)
            self.launches += 1
            queued_at = time.perf_counter()
            event = self._enqueue(cl.enqueue_nd_range_kernel, buffers, kernel, *nd_range)
        return QueuedLaunch(name, pixels, event, queued_at)

    def fill(self, buffer: Buffer, value: np.generic) -> cl.Event:
        """Fill a whole buffer with one value."""
        return self._enqueue(cl.enqueue_fill_buffer, [buffer], buffer.memory, value, 0, buffer.size)

    def copy(
        self,
        source: Buffer,
        source_window: Window,
        target: Buffer,
        target_window: Window,
        part: Window,
        itemsize: int,
    ) -> cl.Event:
        """Copy the rectangle `part` from one buffer to another.

        Each buffer holds its window row by row, at `itemsize` bytes a pixel. All three windows
        are on the same grid.
        """
        in_source = part.within(source_window)
        in_target = part.within(target_window)
        return self._enqueue(
            cl.enqueue_copy,
            [source, target],
            target.memory,
            source.memory,
            src_origin=(in_source.col * itemsize, in_source.row),
            dst_origin=(in_target.col * itemsize, in_target.row),
            region=(part.width * itemsize, part.height),
            src_pitches=(source_window.width * itemsize,),
            dst_pitches=(target_window.width * itemsize,),
        )

    def _enqueue(
        self, command: Any, buffers: Sequence[Buffer], *args: Any, **kwargs: Any
    ) -> cl.Event:
        """Queue a pyopencl command, to run after all that is pending on the buffers it touches."""
        with self._lock:
            pending = {event for buffer in buffers for event in buffer.events}
            event: cl.Event = command(self._queue, *args, wait_for=list(pending), **kwargs)
            for buffer in buffers:
                buffer.events = [event]
        self._queue.flush()
        return event

    def wait(self, launches: Sequence[QueuedLaunch]) -> None:
        """Block until the launches have finished, and record how long each took."""
        cl.wait_for_events([launch.event for launch in launches])
        for launch in launches:
            profile = launch.event.profile
            delay = (profile.start - profile.queued) / _NANOSECONDS_PER_SECOND
            seconds = (profile.end - profile.start) / _NANOSECONDS_PER_SECOND
            with self._lock:
                self.seconds += seconds
                self._paces[launch.name].learn(launch.pixels, seconds)
            if self._listener:
                started_at = launch.queued_at + delay
                self._listener(launch.name, started_at, started_at + seconds)

    def close(self) -> None:
        """Block until every queued command has finished."""
        self._queue.finish()
