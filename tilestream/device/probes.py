"""Measures how fast a device moves bytes: within its memory, and to and from the host."""

import asyncio
import time
from contextlib import AbstractContextManager, ExitStack, closing
from statistics import median

import numpy as np

from tilestream.device.compute import Compute
from tilestream.device.context import Context, driver_errors
from tilestream.device.pool import Pool
from tilestream.device.transfer import CopyTransfer
from tilestream.model.grid import EMPTY_WINDOW, Window
from tilestream.model.scene import Array

BUFFER_BYTES = 256 << 20  # to be well beyond any cache
ROW_LENGTH = 4096  # elements, of type float4
ROW_BYTES = 16 * ROW_LENGTH
REPEATS = 5  # after one round to warm up
BYTE = np.dtype("u1")
SOURCE = """
__kernel void copy(int4 region, __global const float4 *from, __global float4 *restrict to) {
    const int start = get_global_id(1) * region.s3;
    if (get_global_id(1) >= region.s2) return;
#ifdef TS_ROWS
    for (long x = 0; x < region.s3; x++) to[start + x] = from[start + x] + 1.0f;
#else
    to[start + get_global_id(0)] = from[start + get_global_id(0)] + 1.0f;
#endif
}
"""


def probe(context: Context) -> dict[str, float]:
    """Measure a device's `bandwidth`, `upload` and `download` rates, in bytes a second.

    The bandwidth is that of a kernel that only copies, counting the bytes that it reads and those
    that it writes. The transfers go through pinned memory.
    """
    rows = min(BUFFER_BYTES, context.largest_buffer, context.device.memory // 4) // ROW_BYTES
    region = Window(0, 0, rows, ROW_LENGTH)
    size = rows * ROW_BYTES
    seconds: dict[str, list[float]] = {"bandwidth": [], "upload": [], "download": []}
    with driver_errors(context.device), ExitStack() as stack:
        pool = stack.enter_context(
            closing(Pool(context, budget=2 * size, host_visible=context.coherent))
        )
        source, target = asyncio.run(pool.acquire([size, size]))
        stack.callback(pool.release, [source, target])
        transfer = stack.enter_context(closing(CopyTransfer(context)))
        compute = stack.enter_context(closing(Compute(context, SOURCE)))
        compute.prepare("copy", idle_arguments=[EMPTY_WINDOW, None, None])
        with transfer.writing(source, (size,), BYTE) as values:
            values[...] = 0

        for _ in range(1 + REPEATS):
            seconds_before = compute.seconds
            compute.wait([compute.over_pixels("copy", region, [region, source, target])])
            # The kernel moves `size` bytes twice: in and out.
            seconds["bandwidth"].append((compute.seconds - seconds_before) / 2)
            seconds["upload"].append(_time_transfer(transfer.writing(source, (size,), BYTE)))
            seconds["download"].append(_time_transfer(transfer.reading(source, (size,), BYTE)))
    return {name: size / median(timings[1:]) for name, timings in seconds.items()}


def _time_transfer(access: AbstractContextManager[Array]) -> float:
    """Return the seconds that it takes to begin and end an access to a buffer."""
    start = time.perf_counter()
    with access:
        pass
    return time.perf_counter() - start
