"""Compiles OpenCL programs, and caches them in memory and on disk."""

import os
import re
import shutil
import time
import warnings
from contextlib import suppress
from functools import lru_cache
from hashlib import sha256
from pathlib import Path

import pyopencl as cl

from tilestream.device.cache import cache_folder, write_atomically
from tilestream.device.context import Context
from tilestream.device.discovery import is_pocl
from tilestream.kernels.declarations import BUILT_IN_ONLY_MARKER
from tilestream.model.errors import InputError, TilestreamError

# No relaxed-math option may join these: NaN is how no-data travels.
OPTIONS = ("-cl-std=CL1.2", "-cl-single-precision-constant", "-w")
# These speed up compiling, by leaving out the declarations of OpenCL's built-in functions; see
# plan/codegen/math.cl.
LEAN_OPTIONS = ("-D_OPENCL_H_", "-DTS_LEAN")
KEPT_ON_DISK = 2000  # programs, of about 80 kB each on PoCL
MAX_ERRORS_SHOWN = 10  # lines of a compiler's log
_CHECKSUM_BYTES = 32  # SHA-256

compiled_seconds = 0.0  # spent in this process on programs that were not in the cache


@lru_cache(maxsize=64)
def build(context: Context, source: str) -> cl.Program:
    """Return the program of some OpenCL source, which is compiled only if no cache has it.

    Raises `InputError` with the compiler's errors if the source does not compile.
    """
    global compiled_seconds
    start = time.perf_counter()
    device = context.device
    if is_pocl(device) and not shutil.which("ld"):  # PoCL would abort the process
        raise TilestreamError(
            "the CPU driver needs the system linker, ld, which is not on the PATH; "
            "install binutils (`apt install binutils` or `dnf install binutils`)"
        )
    options = list(OPTIONS)
    if context.by_rows:
        options.append("-DTS_ROWS")
    identity = (device.name, device.driver, device._handle.version, options, source)
    path = cache_folder() / "programs" / sha256(repr(identity).encode()).hexdigest()

    with warnings.catch_warnings(action="ignore", category=cl.CompilerWarning):
        binary = _load_binary(path)
        if binary:
            with suppress(cl.Error):  # a binary that the driver refuses is compiled again
                program = cl.Program(context.handle, [device._handle], [binary])
                program.build(options)
                return program
        program = _compile(context, source, options)
    _save_binary(path, program.binaries[0])
    compiled_seconds += time.perf_counter() - start
    return program


def _compile(context: Context, source: str, options: list[str]) -> cl.Program:
    """Compile source. On PoCL, a program without plugins is first tried with `LEAN_OPTIONS`."""

    def compile_with(all_options: list[str]) -> cl.Program:
        program = cl.Program(context.handle, source)
        # pyopencl's own cache is switched off, since this module has one.
        program.build(all_options, cache_dir=False)  # type: ignore[arg-type]
        return program

    if context.by_rows and source.startswith(BUILT_IN_ONLY_MARKER):
        with suppress(cl.RuntimeError):  # the usual way below then works, or reports the error
            return compile_with([*options, *LEAN_OPTIONS])
    try:
        return compile_with(list(options))
    except cl.RuntimeError as error:
        raise InputError(f"a kernel does not compile:\n{_errors_in(str(error))}") from error


def _errors_in(log: str) -> str:
    """Return the first errors of a compiler's log, or the whole log if no line names one."""
    errors = [line.strip() for line in log.splitlines() if re.search(r"\berror\b", line)]
    summary = "\n".join(errors[:MAX_ERRORS_SHOWN])
    # Clang adds " <Spelling=file:line:column>" to a place within a macro.
    summary = re.sub(r" <Spelling=[^>]*>", "", summary)
    return summary or log


def _load_binary(path: Path) -> bytes | None:
    """Return a compiled program from the cache, or None if it is missing or damaged.

    A driver may crash on a damaged binary, so each file begins with the checksum of the rest.
    A hit sets the file's modification time to now, which puts it last in line for eviction.
    """
    try:
        data = path.read_bytes()
    except OSError:
        return None
    checksum = data[:_CHECKSUM_BYTES]
    binary = data[_CHECKSUM_BYTES:]
    if sha256(binary).digest() != checksum:
        return None
    with suppress(OSError):  # the cache may be read-only, or the file just evicted
        os.utime(path)
    return binary


def _save_binary(path: Path, binary: bytes) -> None:
    """Add a compiled program to the cache, and evict the least recently used of too many."""
    with suppress(OSError):  # a cache that cannot be written only costs time
        write_atomically(path, sha256(binary).digest() + binary)
        by_last_use = sorted(path.parent.iterdir(), key=lambda entry: entry.stat().st_mtime)
        for entry in by_last_use[:-KEPT_ON_DISK]:
            entry.unlink()
