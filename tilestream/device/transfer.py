"""Moves arrays between the host and device buffers.

There are two transfer modes, `shared` and `copy`. Both block, and so are used in worker threads.
"""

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


def _nbytes(shape: Shape, dtype: DType) -> int:
    return math.prod(shape) * dtype.itemsize


class Transfer(ABC):
    """The host's access to device buffers, as NumPy arrays.

    Uploads and downloads each have a command queue, apart from that of the kernels, so that all
    three overlap. `bytes_up` and `bytes_down` count what has gone to and come from the device.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._upload_queue = cl.CommandQueue(context.handle)
        self._download_queue = cl.CommandQueue(context.handle)
        self._lock = threading.Lock()
        self.bytes_up = 0
        self.bytes_down = 0

    def writing(self, buffer: Buffer, shape: Shape, dtype: DType) -> AbstractContextManager[Array]:
        """Lend an array to fill in a `with` block. The buffer has its values afterwards."""
        with self._lock:
            self.bytes_up += _nbytes(shape, dtype)
        return self._access(buffer, shape, dtype, write=True)

    def reading(self, buffer: Buffer, shape: Shape, dtype: DType) -> AbstractContextManager[Array]:
        """Lend an array of the buffer's values, which is valid only within the `with` block."""
        with self._lock:
            self.bytes_down += _nbytes(shape, dtype)
        return self._access(buffer, shape, dtype, write=False)

    def upload(self, buffer: Buffer, values: Array) -> None:
        """Copy an array to the start of a buffer."""
        with self.writing(buffer, values.shape, values.dtype) as target:
            target[...] = values

    @abstractmethod
    def _access(
        self, buffer: Buffer, shape: Shape, dtype: DType, write: bool
    ) -> AbstractContextManager[Array]:
        """Lend an array that stands for the start of the buffer, to write or else to read."""

    def close(self) -> None:
        """Block until every transfer has finished."""
        self._upload_queue.finish()
        self._download_queue.finish()


class SharedTransfer(Transfer):
    """Transfers for a device that works in host memory: codecs use its buffers in place."""

    @contextmanager
    def _access(self, buffer: Buffer, shape: Shape, dtype: DType, write: bool) -> Iterator[Array]:
        """Lend the buffer's own memory, which is mapped meanwhile unless it is coherent."""
        if buffer.host is not None:  # mapping would cost a tenth of the run in thread switches
            buffer.wait()
            yield buffer.host[: _nbytes(shape, dtype)].view(dtype).reshape(shape)
            return
        queue = self._upload_queue if write else self._download_queue
        flags = cl.map_flags.WRITE_INVALIDATE_REGION if write else cl.map_flags.READ
        array: Any
        array, _ = cl.enqueue_map_buffer(
            queue, buffer.memory, flags, 0, shape, dtype, wait_for=buffer.events
        )
        try:
            yield array
        finally:
            unmapped = array.base.release(queue)
            buffer.events = [unmapped]
            queue.flush()


class CopyTransfer(Transfer):
    """Transfers for a device with its own memory: values are copied through pinned host memory.

    Each thread has one piece of pinned memory, so it may access only one buffer at a time.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._pinned: dict[int, Any] = {}  # mapped arrays of bytes, by thread

    @contextmanager
    def _access(self, buffer: Buffer, shape: Shape, dtype: DType, write: bool) -> Iterator[Array]:
        """Lend pinned memory, which is downloaded into beforehand or uploaded afterwards."""
        array = self._pinned_bytes(_nbytes(shape, dtype)).view(dtype).reshape(shape)
        if not write:
            cl.enqueue_copy(self._download_queue, array, buffer.memory, wait_for=buffer.events)
        yield array
        if write:  # a blocking write may return before other queues can see it
            cl.enqueue_copy(self._upload_queue, buffer.memory, array, wait_for=buffer.events).wait()

    def _pinned_bytes(self, size: int) -> Array:
        """Return `size` bytes of this thread's pinned memory, which is replaced if too small."""
        thread = threading.get_ident()
        if thread not in self._pinned or self._pinned[thread].size < size:
            self._unpin(thread)
            flags = cl.mem_flags.READ_WRITE | cl.mem_flags.ALLOC_HOST_PTR
            memory = cl.Buffer(self._context.handle, flags, size)
            access: Any = cl.map_flags.READ | cl.map_flags.WRITE
            self._pinned[thread], _ = cl.enqueue_map_buffer(
                self._upload_queue, memory, access, 0, (size,), np.dtype("u1")
            )
        pinned: Array = self._pinned[thread]
        return pinned[:size]

    def _unpin(self, thread: int) -> None:
        if thread in self._pinned:
            self._pinned.pop(thread).base.release(self._upload_queue)

    def close(self) -> None:
        """Free the pinned memory, and block until every transfer has finished."""
        for thread in list(self._pinned):
            self._unpin(thread)
        super().close()
