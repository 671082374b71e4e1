"""Makes up for what Oclgrind 21.10 cannot follow. Kernels and transfers stay as they are."""

from concurrent.futures import Executor, Future
from functools import cache
from types import SimpleNamespace

import numpy as np
import pyopencl as cl

from tilestream.device.compute import Compute
from tilestream.device.pool import Pool
from tilestream.engine import scheduler, threads, warps
from tilestream.plan import memory as layout

COPY = """
__kernel void copy(__global const uchar *from, __global uchar *to, int4 at) {
    const int x = get_global_id(0), y = get_global_id(1);
    to[at.s2 + y * at.s3 + x] = from[at.s0 + y * at.s1 + x];
}
"""


class Inline(Executor):
    """Stands in for a pool of threads, and for one thread."""

    def __init__(self, *_, target=None, name=None):
        self.start = target

    def submit(self, function, *arguments):
        done = Future()
        try:
            done.set_result(function(*arguments))
        except Exception as error:
            done.set_exception(error)
        return done


@cache
def _copier(context):
    return cl.Kernel(cl.Program(context.handle, COPY).build(cache_dir=False), "copy")


def _copy(compute, source, covers, target, spans, part, item):
    out, into = part.within(covers), part.within(spans)
    at = [out.row * covers.width + out.col, covers.width, into.row * spans.width + into.col]
    at = item * np.int32([*at, spans.width])
    size, copier = (part.width * item, part.height), _copier(compute._context)
    copier(compute._queue, size, None, source.memory, target.memory, at).wait()


def _fill(compute, buffer, value):
    cl.enqueue_copy(compute._queue, buffer.memory, np.full(buffer.size // value.nbytes, value))


def adapt():
    # It works in one thread only.
    scheduler.ThreadPoolExecutor = warps.ThreadPoolExecutor = Inline
    threads.threading = SimpleNamespace(Thread=Inline)
    # It knows what is initialised only if the host writes to a buffer once, from its start.
    used = []
    Compute.copy, Compute.fill = _copy, _fill
    Pool._held, Pool._free = (lambda pool: pool.in_use), (lambda pool, buffer: used.append(buffer))
    # The slack that a CPU needs after each plane would hide a stray access.
    layout.SLACK = 0
