"""Moves arrays between the host and device buffers. Both ways block, and run in worker threads."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import pyopencl as cl

from tilestream.device.context import Context
from tilestream.device.pool import Buffer
from tilestream.model.scene import Array

Shape = tuple[int, ...]
DType = np.dtype[Any]


class Transfer(ABC):
    """Has a queue each way, apart from the kernels', so that all three overlap."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._up, self._down = cl.CommandQueue(context.handle), cl.CommandQueue(context.handle)
        self._lock = threading.Lock()
        self.bytes_up = self.bytes_down = 0

    def writing(self, buffer: Buffer, shape: Shape, dtype: DType) -> AbstractContextManager[Array]:
        """An array whose content is the buffer's once the block ends."""
        with self._lock:
            self.bytes_up += math.prod(shape) * dtype.itemsize
        return self._access(buffer, shape, dtype, write=True)

    def reading(self, buffer: Buffer, shape: Shape, dtype: DType) -> AbstractContextManager[Array]:
        """An array with the buffer's content, valid within the block."""
        with self._lock:
            self.bytes_down += math.prod(shape) * dtype.itemsize
        return self._access(buffer, shape, dtype, write=False)

    def upload(self, buffer: Buffer, values: Array) -> None:
        with self.writing(buffer, values.shape, values.dtype) as target:
            target[...] = values

    @abstractmethod
    def _access(
        self, buffer: Buffer, shape: Shape, dtype: DType, write: bool
    ) -> AbstractContextManager[Array]: ...

    def close(self) -> None:
        self._up.finish()
        self._down.finish()


class Shared(Transfer):
    """The device works in host memory: codecs read and write its buffers in place."""

    @contextmanager
    def _access(self, buffer: Buffer, shape: Shape, dtype: DType, write: bool) -> Iterator[Array]:
        if buffer.host is not None:  # mapping would cost a tenth of the run in thread switches
            buffer.wait()
            yield buffer.host[: math.prod(shape) * dtype.itemsize].view(dtype).reshape(shape)
            return
        queue = self._up if write else self._down
        flags = cl.map_flags.WRITE_INVALIDATE_REGION if write else cl.map_flags.READ
        array: Any
        array, _ = cl.enqueue_map_buffer(
            queue, buffer.memory, flags, 0, shape, dtype, wait_for=buffer.events
        )
        try:
            yield array
        finally:
            buffer.events = [array.base.release(queue)]
            queue.flush()


class Copy(Transfer):
    """The device has its own memory: each thread stages through pinned memory of its own."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._pinned: dict[int, Any] = {}

    @contextmanager
    def _access(self, buffer: Buffer, shape: Shape, dtype: DType, write: bool) -> Iterator[Array]:
        array = self._staging(math.prod(shape) * dtype.itemsize).view(dtype).reshape(shape)
        if not write:
            cl.enqueue_copy(self._down, array, buffer.memory, wait_for=buffer.events)
        yield array
        if write:  # a blocking write may return before other queues can see it
            cl.enqueue_copy(self._up, buffer.memory, array, wait_for=buffer.events).wait()

    def _staging(self, size: int) -> Array:
        thread = threading.get_ident()
        if thread not in self._pinned or self._pinned[thread].size < size:
            self._unpin(thread)
            flags = cl.mem_flags.READ_WRITE | cl.mem_flags.ALLOC_HOST_PTR
            memory = cl.Buffer(self._context.handle, flags, size)
            access: Any = cl.map_flags.READ | cl.map_flags.WRITE
            self._pinned[thread], _ = cl.enqueue_map_buffer(
                self._up, memory, access, 0, (size,), np.dtype("u1")
            )
        pinned: Array = self._pinned[thread]
        return pinned[:size]

    def _unpin(self, thread: int) -> None:
        if thread in self._pinned:
            self._pinned.pop(thread).base.release(self._up)

    def close(self) -> None:
        for thread in list(self._pinned):
            self._unpin(thread)
        super().close()
