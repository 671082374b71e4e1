"""Advice to the C library about the host's memory. Where it takes none, nothing happens."""

import ctypes
import mmap

from tilestream.model.scene import Array

_LIBC = ctypes.CDLL(None)
_MIN_BYTES_FOR_HUGE_PAGES = 1 << 20


def prefer_huge_pages(memory: Array) -> None:
    """Ask the operating system to back a large, fresh array with huge pages.

    Touching fresh memory a small page at a time costs as much as a kernel's pass over it.
    """
    advice = getattr(mmap, "MADV_HUGEPAGE", None)
    if not advice or memory.nbytes < _MIN_BYTES_FOR_HUGE_PAGES:
        return
    offset_in_page = memory.ctypes.data % mmap.PAGESIZE  # madvise takes only the start of a page
    start = memory.ctypes.data - offset_in_page
    size = memory.nbytes + offset_in_page
    _LIBC.madvise(ctypes.c_void_p(start), ctypes.c_size_t(size), advice)


def return_freed_memory() -> None:
    """Give the memory that this process has freed back to the operating system.

    glibc keeps what each thread frees, which over hundreds of scenes comes to a gigabyte.
    """
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.malloc_trim(0)
