"""Moves arrays between the host and device buffers. Both ways block, and run in worker threads."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol

import numpy as np
import pyopencl as cl

from tilestream.device.context import Context
from tilestream.device.pool import Buffer
from tilestream.model.scene import Array

Shape = tuple[int, ...]
DType = np.dtype[Any]


class Transfer(Protocol):
    def writing(self, buffer: Buffer, shape: Shape, dtype: DType) -> AbstractContextManager[Array]:
        """An array whose content is the buffer's once the block ends."""

    def reading(self, buffer: Buffer, shape: Shape, dtype: DType) -> AbstractContextManager[Array]:
        """An array with the buffer's content, valid within the block."""

    def close(self) -> None: ...


class _Queues:
    """One queue each way, apart from the kernels', so that all three overlap."""

    def __init__(self, context: Context) -> None:
        self.up, self.down = cl.CommandQueue(context.handle), cl.CommandQueue(context.handle)

    def close(self) -> None:
        self.up.finish()
        self.down.finish()


class Shared(_Queues):
    """The device works in host memory: codecs read and write its buffers in place."""

    def writing(self, buffer: Buffer, shape: Shape, dtype: DType) -> AbstractContextManager[Array]:
        return self._mapped(self.up, cl.map_flags.WRITE_INVALIDATE_REGION, buffer, shape, dtype)

    def reading(self, buffer: Buffer, shape: Shape, dtype: DType) -> AbstractContextManager[Array]:
        return self._mapped(self.down, cl.map_flags.READ, buffer, shape, dtype)

    @contextmanager
    def _mapped(
        self, queue: cl.CommandQueue, flags: int, buffer: Buffer, shape: Shape, dtype: DType
    ) -> Iterator[Array]:
        array, _ = cl.enqueue_map_buffer(
            queue, buffer.memory, flags, 0, shape, dtype, wait_for=buffer.events
        )
        try:
            yield array
        finally:
            buffer.events = [array.base.release(queue)]
            queue.flush()


class Copy(_Queues):
    """The device has its own memory: each thread stages through pinned memory of its own."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._context = context
        self._pinned: dict[int, Array] = {}

    def _staging(self, shape: Shape, dtype: DType) -> Array:
        size, thread = int(np.prod(shape)) * dtype.itemsize, threading.get_ident()
        if thread not in self._pinned or self._pinned[thread].size < size:
            self._unpin(thread)
            flags = cl.mem_flags.READ_WRITE | cl.mem_flags.ALLOC_HOST_PTR
            memory = cl.Buffer(self._context.handle, flags, size)
            access = cl.map_flags.READ | cl.map_flags.WRITE
            self._pinned[thread], _ = cl.enqueue_map_buffer(self.up, memory, access, 0, (size,), "u1")
        return self._pinned[thread][:size].view(dtype).reshape(shape)

    def _unpin(self, thread: int) -> None:
        pinned: Any = self._pinned.pop(thread, None)
        if pinned is not None:
            pinned.base.release(self.up)

    @contextmanager
    def writing(self, buffer: Buffer, shape: Shape, dtype: DType) -> Iterator[Array]:
        array = self._staging(shape, dtype)
        yield array
        cl.enqueue_copy(self.up, buffer.memory, array, wait_for=buffer.events)

    @contextmanager
    def reading(self, buffer: Buffer, shape: Shape, dtype: DType) -> Iterator[Array]:
        array = self._staging(shape, dtype)
        cl.enqueue_copy(self.down, array, buffer.memory, wait_for=buffer.events)
        yield array

    def close(self) -> None:
        for thread in list(self._pinned):
            self._unpin(thread)
        super().close()
