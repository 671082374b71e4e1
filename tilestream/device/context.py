"""An open device: its context, and what suits it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import pyopencl as cl

from tilestream.device.discovery import Device, is_pocl
from tilestream.device.tuning import Tuning, read_tuning
from tilestream.model.errors import DeviceError

SHARED_BUDGET = 256 << 20  # on a device without its own memory, the budget is the user's RAM


@dataclass(eq=False)
class Context:
    device: Device
    handle: cl.Context
    by_rows: bool  # whether a work-item takes a row rather than a pixel; see plan/codegen/frame.cl
    coherent: bool  # whether the host may use buffers without mapping them
    watched: bool  # whether a long launch may get the device reset
    tuning: Tuning

    def default_budget(self, scenes_at_once: int = 1) -> int:
        half = self.device.memory // 2
        return min(half, SHARED_BUDGET * scenes_at_once) if self.device.shares_host_memory else half

    @property
    def largest_buffer(self) -> int:
        return self.device._handle.max_mem_alloc_size

    @property
    def copies(self) -> int:
        """Of a reduce's totals: enough to keep the cores busy, or atomics from waiting."""
        return 2 * self.device.compute_units if self.by_rows else 1024


@contextmanager
def driver_errors(device: Device) -> Iterator[None]:
    try:
        yield
    except cl.Error as error:
        hint = "; try a smaller --memory" if isinstance(error, cl.MemoryError) else ""
        raise DeviceError(f"the device {device.name} failed: {error}{hint}") from error


@cache
def open_context(device: Device) -> Context:
    with driver_errors(device):
        by_rows = device.kind == "cpu" and is_pocl(device)
        coherent = device.kind == "cpu" and _has_fine_grained_memory(device)
        return Context(
            device,
            cl.Context([device._handle]),
            by_rows,
            coherent,
            device.kind != "cpu",
            read_tuning(device),
        )


def _has_fine_grained_memory(device: Device) -> bool:
    try:
        return bool(device._handle.svm_capabilities & cl.device_svm_capabilities.FINE_GRAIN_BUFFER)
    except (cl.Error, AttributeError):  # before OpenCL 2.0
        return False
