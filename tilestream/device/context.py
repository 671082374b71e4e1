"""An open device: its OpenCL context, and the way of driving it that suits it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import pyopencl as cl

from tilestream.device.discovery import Device, is_pocl
from tilestream.device.tuning import Tuning, read_tuning
from tilestream.model.errors import DeviceError

# Bytes for each scene on a device without its own memory, where the budget is the user's RAM.
SHARED_BUDGET = 256 << 20
ATOMIC_COPIES = 1024  # of a reduce's totals, where work-items add to them through atomics


@dataclass(eq=False)
class Context:
    """A device that is open for use.

    Attributes
    ----------
    by_rows
        Whether a work-item takes a row rather than a pixel; see plan/codegen/frame.cl.
    coherent
        Whether the host may use buffers without mapping them.
    watched
        Whether a watchdog may reset the device during a long launch.
    tuning
        What `bench --tune` found best for the device.
    """

    device: Device
    handle: cl.Context
    by_rows: bool
    coherent: bool
    watched: bool
    tuning: Tuning

    def default_budget(self, scenes_at_once: int = 1) -> int:
        """Return the bytes of device memory that a run may use if the user sets no limit."""
        half_of_memory = self.device.memory // 2
        if self.device.shares_host_memory:
            return min(half_of_memory, SHARED_BUDGET * scenes_at_once)
        return half_of_memory

    @property
    def largest_buffer(self) -> int:
        """The most bytes that the device allows in one buffer."""
        return self.device._handle.max_mem_alloc_size

    @property
    def copies(self) -> int:
        """The number of copies of a reduce's totals that suits the device.

        It is enough to keep a CPU's cores busy, or to keep a GPU's atomics from waiting.
        """
        return 2 * self.device.compute_units if self.by_rows else ATOMIC_COPIES


@contextmanager
def driver_errors(device: Device) -> Iterator[None]:
    """Turn any OpenCL error within the block into a `DeviceError` that names the device."""
    try:
        yield
    except cl.Error as error:
        hint = "; try a smaller --memory" if isinstance(error, cl.MemoryError) else ""
        raise DeviceError(f"the device {device.name} failed: {error}{hint}") from error


@cache
def open_context(device: Device) -> Context:
    """Open a device. All runs in a process share the one context."""
    is_cpu = device.kind == "cpu"
    with driver_errors(device):
        return Context(
            device=device,
            handle=cl.Context([device._handle]),
            by_rows=is_cpu and is_pocl(device),
            coherent=is_cpu and _has_fine_grained_memory(device),
            watched=not is_cpu,
            tuning=read_tuning(device),
        )


def _has_fine_grained_memory(device: Device) -> bool:
    """Return whether the device has shared virtual memory that the host need not map."""
    try:
        return bool(device._handle.svm_capabilities & cl.device_svm_capabilities.FINE_GRAIN_BUFFER)
    except (cl.Error, AttributeError):  # before OpenCL 2.0
        return False
