"""The queue that runs kernels."""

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

Argument = Buffer | Window | None
Listener = Callable[[str, float, float], object]  # a kernel, its start and its end
_TIMED = cl.command_queue_properties.PROFILING_ENABLE
_INT4 = struct.Struct("=4i")
GROUP = 64  # work-items along a row: a multiple of every GPU's wavefront


class Launch(NamedTuple):
    name: str
    pixels: int
    event: cl.Event
    queued: float  # by the host's clock


def _set_arguments(kernel: cl.Kernel, arguments: Sequence[Argument]) -> None:
    # `set_arg` tries every other type before it takes bytes, which is 70 times slower.
    set_bytes = getattr(kernel, "_set_arg_buf", kernel.set_arg)
    for position, argument in enumerate(arguments):
        if isinstance(argument, Window):
            set_bytes(position, _INT4.pack(*argument))
        else:
            kernel.set_arg(position, argument.memory if argument else None)


@lru_cache(maxsize=64)
def _paces(context: Context, source: str) -> defaultdict[str, Pace]:
    return defaultdict(Pace)


class Compute:
    """Commands wait for the events of the buffers that they touch, and become one of them."""

    def __init__(self, context: Context, source: str, listener: Listener | None = None) -> None:
        self._context, self._listener = context, listener
        self._queue = cl.CommandQueue(context.handle, properties=_TIMED)
        self._program, self._paces = build(context, source), _paces(context, source)
        self._kernels: dict[str, tuple[cl.Kernel, int]] = {}
        self._lock = threading.RLock()  # a kernel object is not thread-safe
        self.launches, self.seconds = 0, 0.0

    def prepare(self, name: str, idle: Sequence[Argument]) -> None:
        """Launches a kernel on nothing, since drivers finish compiling at the first launch."""
        context = self._context
        handle, kernel = context.device._handle, cl.Kernel(self._program, name)
        size = sum(16 if isinstance(a, Window) else 8 for a in idle)
        if size > handle.max_parameter_size:
            raise InputError("one launch has more arrays than the device allows; ask for fewer")
        most = kernel.get_work_group_info(cl.kernel_work_group_info.WORK_GROUP_SIZE, handle)
        wanted = context.tuning.group or (1 if context.by_rows else GROUP)
        most = min(wanted, most, handle.max_work_item_sizes[context.by_rows])
        self._kernels[name] = kernel, 1 << (most.bit_length() - 1)
        self.over_pixels(name, Window(0, 0, 1, 1), idle)
        self._queue.finish()
        self.launches -= 1

    def over_pixels(
        self, name: str, region: Window, arguments: Sequence[Argument], copies: int = 0
    ) -> Launch:
        """Where work-items take rows, each has one of the `copies` of any totals to itself."""
        group = self._kernels[name][1]
        if self._context.by_rows:
            whole, group = (copies, 1) if copies else (-(-region.height // group) * group, group)
            return self._launch(name, region.size, arguments, (1, whole), (1, group))
        first, whole = 0, -(-region.width // group) * group
        while True:
            count = left = region.height - first
            if self._context.watched:
                count = min(max(self._paces[name].pixels // region.width, 1), left)
            sizes = (whole, count), (group, 1), (0, first)
            launch = self._launch(name, count * region.width, arguments, *sizes)
            if count == left:
                return launch
            self.wait([launch])
            first += count

    def _launch(self, name: str, pixels: int, arguments: Sequence[Argument], *sizes: Any) -> Launch:
        kernel = self._kernels[name][0]
        buffers = [argument for argument in arguments if isinstance(argument, Buffer)]
        with self._lock:
            _set_arguments(kernel, arguments)
            self.launches += 1
            queued = time.perf_counter()
            event = self._enqueue(cl.enqueue_nd_range_kernel, buffers, kernel, *sizes)
        return Launch(name, pixels, event, queued)

    def fill(self, buffer: Buffer, value: np.generic) -> cl.Event:
        return self._enqueue(cl.enqueue_fill_buffer, [buffer], buffer.memory, value, 0, buffer.size)

    def copy(
        self, source: Buffer, covers: Window, target: Buffer, spans: Window, part: Window, item: int
    ) -> cl.Event:
        """Copies `part` between planes that cover the given windows, of `item` bytes a pixel."""
        out, into = part.within(covers), part.within(spans)
        return self._enqueue(
            cl.enqueue_copy,
            [source, target],
            target.memory,
            source.memory,
            src_origin=(out.col * item, out.row),
            dst_origin=(into.col * item, into.row),
            region=(part.width * item, part.height),
            src_pitches=(covers.width * item,),
            dst_pitches=(spans.width * item,),
        )

    def _enqueue(
        self, command: Any, buffers: Sequence[Buffer], *args: Any, **named: Any
    ) -> cl.Event:
        with self._lock:
            waits = {event for buffer in buffers for event in buffer.events}
            event: cl.Event = command(self._queue, *args, wait_for=list(waits), **named)
            for buffer in buffers:
                buffer.events = [event]
        self._queue.flush()
        return event

    def wait(self, launches: Sequence[Launch]) -> None:
        cl.wait_for_events([launch.event for launch in launches])
        for name, pixels, event, queued in launches:
            times = event.profile
            start, seconds = (times.start - times.queued) / 1e9, (times.end - times.start) / 1e9
            with self._lock:
                self.seconds += seconds
                self._paces[name].learn(pixels, seconds)
            if self._listener:
                self._listener(name, queued + start, queued + start + seconds)

    def close(self) -> None:
        self._queue.finish()
