"""Tunes glibc's memory allocator.

By default, glibc returns a large block to the system when it is freed, so the next request has to fault its pages in
again. Those page faults cost more than filling the block.
"""

import ctypes
import os
import platform

# Environment for a new process. With huge pages, it has fewer page faults.
HUGE_PAGES = {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # as in malloc.h
_IS_GLIBC = platform.libc_ver()[0] == "glibc"


def keep_freed_blocks(each_mib: int, in_all_mib: int) -> None:
    """Make glibc keep freed blocks of up to `each_mib` for reuse, and up to `in_all_mib` in total.

    This does nothing with another allocator, or if environment variables already set these thresholds.
    """
    if _IS_GLIBC and not {"MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"} & set(os.environ):
        libc = ctypes.CDLL(None)
        libc.mallopt(_MMAP_THRESHOLD, each_mib << 20)
        libc.mallopt(_TRIM_THRESHOLD, in_all_mib << 20)


def hand_back_freed_blocks() -> None:
    """Return the freed memory that glibc has kept to the operating system."""
    if _IS_GLIBC:
        ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))
