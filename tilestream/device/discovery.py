"""Finds OpenCL devices and chooses one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import pyopencl as cl

from tilestream.model.errors import InputError, TilestreamError

INSTALL = (
    "install your GPU's OpenCL driver, or a CPU driver with "
    "`pip install 'pyopencl[pocl]'` or `apt install pocl-opencl-icd`"
)


@dataclass(frozen=True)
class Device:
    """An OpenCL device. `kind` is gpu, cpu or other; `memory` is in bytes."""

    name: str
    kind: str
    driver: str
    compute_units: int
    memory: int
    shares_host_memory: bool
    _handle: cl.Device = field(repr=False)


Devices = Device | str | int | Sequence[Device | str | int] | None


def _describe(handle: cl.Device) -> Device:
    kinds: dict[int, str] = {cl.device_type.GPU: "gpu", cl.device_type.CPU: "cpu"}
    kind = kinds.get(handle.type & ~cl.device_type.DEFAULT, "other")
    try:
        unified = bool(handle.host_unified_memory)
    except cl.Error:  # optional since OpenCL 2.0
        unified = kind == "cpu"
    return Device(
        name=handle.name.strip(),
        kind=kind,
        driver=f"{handle.platform.name.strip()} {handle.driver_version.strip()}",
        compute_units=handle.max_compute_units,
        memory=handle.global_mem_size,
        shares_host_memory=unified,
        _handle=handle,
    )


def _is_usable(handle: cl.Device) -> bool:
    """Mesa's Clover, for one, offers GPUs that stop at OpenCL 1.1."""
    is_old = re.match(r"OpenCL 1\.[01]\b", handle.version)
    return bool(handle.available and handle.compiler_available and not is_old)


def is_pocl(device: Device) -> bool:
    return device.driver.startswith("Portable Computing Language")


@cache
def present() -> tuple[Device, ...]:
    try:
        platforms = cl.get_platforms()
    except cl.Error:
        return ()
    found: list[Device] = []
    for platform in platforms:
        try:
            found += [_describe(handle) for handle in platform.get_devices() if _is_usable(handle)]
        except cl.Error:  # Mesa lists a platform even when it has no device
            continue
    return tuple(found)


def rank(found: tuple[Device, ...]) -> list[Device]:
    """GPUs first, those with their own memory foremost. The CPU counts once, under one driver."""
    cpus = sorted((d for d in found if d.kind == "cpu"), key=lambda d: not is_pocl(d))
    kept = [d for d in found if d.kind != "cpu" or d._handle.platform == cpus[0]._handle.platform]
    order = ("gpu", "cpu", "other")
    return sorted(kept, key=lambda d: (order.index(d.kind), d.shares_host_memory))


def devices() -> list[Device]:
    """The usable devices, the preferred one first."""
    if not (found := rank(present())):
        raise TilestreamError(f"no OpenCL device was found; {INSTALL}")
    return found


def choose(wanted: Device | str | int | None) -> Device:
    """A device by its number, its kind, or a part of its name or driver's."""
    if isinstance(wanted, Device):
        return wanted
    listed, text = devices(), str(wanted).strip().lower()
    if wanted is None or text == "auto":
        return listed[0]
    if text.isdecimal():
        matches = listed[int(text) :]
    elif text in ("gpu", "cpu"):
        matches = [device for device in listed if device.kind == text]
    else:
        matches = [d for d in (*listed, *present()) if text in f"{d.name} {d.driver}".lower()]
    if not matches:
        names = ", ".join(f"{n} ({d.kind}, {d.name})" for n, d in enumerate(listed))
        raise InputError(f"no device matches {wanted!r}; there are: {names}")
    return matches[0]


def choose_several(wanted: Devices) -> list[Device]:
    """Also `all`, numbers between commas, or a list."""
    if isinstance(wanted, str) and wanted.strip().lower() == "all":
        return devices()
    if isinstance(wanted, str) and re.fullmatch(r"(\s*(\d+|gpu|cpu)\s*(,|$))+", wanted, re.I):
        wanted = wanted.strip(" ,").split(",")
    several = wanted if isinstance(wanted, Sequence) and not isinstance(wanted, str) else [wanted]
    return list(dict.fromkeys(map(choose, several))) or [choose(None)]
