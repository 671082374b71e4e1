"""Finds the OpenCL devices of this machine, and chooses those that the user asks for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import pyopencl as cl

from tilestream.model.errors import InputError, TilestreamError

INSTALL_ADVICE = (
    "install your GPU's OpenCL driver, or a CPU driver with "
    "`pip install 'pyopencl[pocl]'` or `apt install pocl-opencl-icd`"
)
_KINDS_BY_PREFERENCE = ("gpu", "cpu", "other")
# Numbers or kinds between commas, such as "0,1" or "gpu, cpu". A device's name may have commas too.
_DEVICE_LIST = r"(\s*(\d+|gpu|cpu)\s*(,|$))+"


@dataclass(frozen=True)
class Device:
    """An OpenCL device that tilestream can compute on.

    Get one from `devices`, and give it as the `device` option of a run.

    Attributes
    ----------
    name : str
        The name that its driver reports.
    kind : {"gpu", "cpu", "other"}
        The type of the device.
    driver : str
        The name of its OpenCL platform, followed by the driver's version.
    compute_units : int
        The number of its parallel units: threads on a CPU, multiprocessors on a GPU.
    memory : int
        The size of its global memory, in bytes.
    shares_host_memory : bool
        Whether that memory is the host's own, as on a CPU or an integrated GPU. If so, data is
        by default handed to the device in place rather than copied.

    Examples
    --------
    >>> import tilestream
    >>> device = tilestream.devices()[0]
    >>> device.kind in ("gpu", "cpu", "other")
    True
    >>> tilestream.run("scene.zarr", "lst.zarr", device=device)  # doctest: +SKIP
    """

    name: str
    kind: str
    driver: str
    compute_units: int
    memory: int
    shares_host_memory: bool
    _handle: cl.Device = field(repr=False)


# What the `device` option may be; see `choose_several`.
Devices = Device | str | int | Sequence[Device | str | int] | None


def _describe(handle: cl.Device) -> Device:
    """Ask the driver for the properties of one of its devices."""
    kinds: dict[int, str] = {cl.device_type.GPU: "gpu", cl.device_type.CPU: "cpu"}
    kind = kinds.get(handle.type & ~cl.device_type.DEFAULT, "other")
    try:
        shares_host_memory = bool(handle.host_unified_memory)
    except cl.Error:  # optional since OpenCL 2.0
        shares_host_memory = kind == "cpu"
    return Device(
        name=handle.name.strip(),
        kind=kind,
        driver=f"{handle.platform.name.strip()} {handle.driver_version.strip()}",
        compute_units=handle.max_compute_units,
        memory=handle.global_mem_size,
        shares_host_memory=shares_host_memory,
        _handle=handle,
    )


def _is_usable(handle: cl.Device) -> bool:
    """Return whether a device is available, has a compiler, and supports OpenCL 1.2.

    Mesa's Clover, for one, offers GPUs that stop at OpenCL 1.1.
    """
    is_too_old = re.match(r"OpenCL 1\.[01]\b", handle.version)
    return bool(handle.available and handle.compiler_available and not is_too_old)


def is_pocl(device: Device) -> bool:
    """Return whether the device's driver is PoCL."""
    return device.driver.startswith("Portable Computing Language")


@cache
def present() -> tuple[Device, ...]:
    """Return every usable device of every driver. A CPU appears once for each of its drivers."""
    try:
        platforms = cl.get_platforms()
    except cl.Error:  # the loader raises if no driver is installed
        return ()
    usable: list[Device] = []
    for platform in platforms:
        try:
            usable += [_describe(handle) for handle in platform.get_devices() if _is_usable(handle)]
        except cl.Error:  # Mesa lists a platform even when it has no device
            continue
    return tuple(usable)


def rank(candidates: tuple[Device, ...]) -> list[Device]:
    """Sort devices by preference: GPUs first, and foremost those with their own memory.

    The CPU is kept under only one of its drivers, which is PoCL if that is installed.
    """
    cpus = [device for device in candidates if device.kind == "cpu"]
    cpus.sort(key=lambda device: not is_pocl(device))
    kept = [
        device
        for device in candidates
        if device.kind != "cpu" or device._handle.platform == cpus[0]._handle.platform
    ]

    def preference(device: Device) -> tuple[int, bool]:
        return _KINDS_BY_PREFERENCE.index(device.kind), device.shares_host_memory

    return sorted(kept, key=preference)


def devices() -> list[Device]:
    """List the OpenCL devices that tilestream can use, with the preferred one first.

    A device needs OpenCL 1.2 and a compiler. GPUs with their own memory come first, then other
    GPUs, then the CPU. If several drivers offer the CPU, it is listed under one of them.

    Returns
    -------
    list of Device
        Runs use the first by default. A position in this list is the number by which the
        `device` option names a device.

    Raises
    ------
    TilestreamError
        If there is no usable device. The message says what to install.

    Examples
    --------
    >>> import tilestream
    >>> [device.kind for device in tilestream.devices()]  # doctest: +SKIP
    ['gpu', 'cpu']
    """
    ranked = rank(present())
    if not ranked:
        raise TilestreamError(f"no OpenCL device was found; {INSTALL_ADVICE}")
    return ranked


def choose(selector: Device | str | int | None) -> Device:
    """Return the first device that has a number, a kind, or some text in its name or driver's.

    None and "auto" choose the preferred device.
    """
    if isinstance(selector, Device):
        return selector
    ranked = devices()
    text = str(selector).strip().lower()
    if selector is None or text == "auto":
        return ranked[0]

    if text.isdecimal():
        matches = ranked[int(text) :]  # empty if the number is too large
    elif text in ("gpu", "cpu"):
        matches = [device for device in ranked if device.kind == text]
    else:
        # A name can also reach the CPU under a driver that the ranking leaves out.
        matches = [
            device
            for device in (*ranked, *present())
            if text in f"{device.name} {device.driver}".lower()
        ]
    if not matches:
        names = ", ".join(
            f"{number} ({device.kind}, {device.name})" for number, device in enumerate(ranked)
        )
        raise InputError(f"no device matches {selector!r}; there are: {names}")
    return matches[0]


def choose_several(selection: Devices) -> list[Device]:
    """Return the devices that a `device` option names, each once.

    The option is anything that `choose` takes, a list of those, "all", or numbers and kinds
    between commas. An empty list chooses the preferred device.
    """
    if isinstance(selection, str):
        if selection.strip().lower() == "all":
            return devices()
        if re.fullmatch(_DEVICE_LIST, selection, re.IGNORECASE):
            selection = selection.strip(" ,").split(",")
    if isinstance(selection, str) or not isinstance(selection, Sequence):
        return [choose(selection)]
    if not selection:
        return [choose(None)]
    return list(dict.fromkeys(choose(selector) for selector in selection))
