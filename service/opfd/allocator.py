"""glibc hands a large block back to the system when it is freed, and faults it in again for the next request. That
costs more than filling it."""

import ctypes
import os
import platform

HUGE_PAGES = {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}  # for a process that is yet to start: fewer, larger faults

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # as in malloc.h
_IS_GLIBC = platform.libc_ver()[0] == "glibc"


def keep_freed_blocks(each_mib: int, in_all_mib: int) -> None:
    """Does nothing with another allocator, or if the environment has tuned this one."""
    if _IS_GLIBC and not {"MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"} & set(os.environ):
        libc = ctypes.CDLL(None)
        libc.mallopt(_MMAP_THRESHOLD, each_mib << 20)
        libc.mallopt(_TRIM_THRESHOLD, in_all_mib << 20)


def hand_back_freed_blocks() -> None:
    if _IS_GLIBC:
        ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))
