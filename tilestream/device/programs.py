"""Builds programs, and keeps them in memory and on disk."""

import re
import shutil
import time
import warnings
from contextlib import suppress
from functools import lru_cache
from hashlib import sha256
from pathlib import Path

import pyopencl as cl

from tilestream.device.cache import cache_folder, store
from tilestream.device.context import Context
from tilestream.device.discovery import is_pocl
from tilestream.kernels.declarations import SELF_CONTAINED
from tilestream.model.errors import InputError, TilestreamError

# No relaxed-math option may join these: NaN is how no-data travels.
OPTIONS = ("-cl-std=CL1.2", "-cl-single-precision-constant", "-w")
KEPT_ON_DISK = 2000  # programs, of about 80 kB each on PoCL
compiled_seconds = 0.0  # in this process, on programs that were not in the cache


@lru_cache(maxsize=64)
def build(context: Context, source: str) -> cl.Program:
    global compiled_seconds
    device, began = context.device, time.perf_counter()
    if is_pocl(device) and not shutil.which("ld"):  # PoCL would abort the process
        raise TilestreamError(
            "the CPU driver needs the system linker, ld, which is not on the PATH; "
            "install binutils (`apt install binutils` or `dnf install binutils`)"
        )
    options = [*OPTIONS, *(["-DTS_ROWS"] if context.by_rows else [])]
    identity = (device.name, device.driver, device._handle.version, options, source)
    path = cache_folder() / "programs" / sha256(repr(identity).encode()).hexdigest()
    with warnings.catch_warnings(action="ignore", category=cl.CompilerWarning):
        if binary := _load(path):
            with suppress(cl.Error):
                program = cl.Program(context.handle, [device._handle], [binary])
                program.build(options)
                return program
        program = _compile(context, source, options)
    _save(path, program.binaries[0])
    compiled_seconds += time.perf_counter() - began
    return program


def _compile(context: Context, source: str, options: list[str]) -> cl.Program:
    def attempt(*more: str) -> cl.Program:
        program = cl.Program(context.handle, source)
        program.build([*options, *more], cache_dir=False)  # type: ignore[arg-type]  # ours is the cache
        return program

    if context.by_rows and source.startswith(SELF_CONTAINED):
        with suppress(cl.RuntimeError):
            return attempt("-D_OPENCL_H_", "-DTS_LEAN")  # see plan/codegen/math.cl
    try:
        return attempt()
    except cl.RuntimeError as error:
        raise InputError(f"a kernel does not compile:\n{_diagnosis(str(error))}") from error


def _diagnosis(log: str) -> str:
    errors = [line.strip() for line in log.splitlines() if re.search(r"\berror\b", line)]
    return re.sub(r" <Spelling=[^>]*>", "", "\n".join(errors[:10])) or log


def _load(path: Path) -> bytes | None:
    """A driver may crash on a damaged binary, so each is stored after its checksum."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    return data[32:] if sha256(data[32:]).digest() == data[:32] else None


def _save(path: Path, binary: bytes) -> None:
    with suppress(OSError):  # a cache that cannot be written only costs time
        store(path, sha256(binary).digest() + binary)
        for old in sorted(path.parent.iterdir(), key=lambda p: p.stat().st_mtime)[:-KEPT_ON_DISK]:
            old.unlink()
