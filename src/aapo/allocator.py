"""Keeping freed host memory for reuse, until a job ends.

Every step frees gigabytes and asks for them again. By default glibc hands them back, and the kernel
then clears each page anew.
"""

import ctypes
import gc
import os
import platform

_TRIM_THRESHOLD, _MMAP_MAX = -1, -4


def prefer_huge_pages() -> None:
    """torch reads this at its first allocation."""
    if os.path.exists("/sys/kernel/mm/transparent_hugepage"):
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")


def keep_freed_memory() -> None:
    if platform.libc_ver()[0] == "glibc" and "MALLOC_TRIM_THRESHOLD_" not in os.environ:
        libc = ctypes.CDLL(None)
        libc.mallopt(_MMAP_MAX, 0)
        libc.mallopt(_TRIM_THRESHOLD, -1)


def release_memory() -> None:
    """After a job. The next one's tensors would fit the holes badly, and the process would grow from job to job."""
    gc.collect()  # a model has cycles
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
