"""Keeping freed host memory for reuse, within a limit and until a job ends.

Every step frees gigabytes and asks for them again. By default glibc hands them back, and the kernel
then clears each page anew.
"""

import ctypes
import gc
import os
import platform

_TRIM_THRESHOLD, _MMAP_MAX = -1, -4
_MOST_GROWTH = 1.25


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
    _trim()


class GrowthLimit:
    """Gives freed memory back whenever the process has outgrown what a step needs.

    A step's tensors do not always fit the holes that the last one's left, so a long run would take more and more.
    """

    def __init__(self) -> None:
        self._needed, self._was_trimmed = 0, False

    def before_step(self) -> None:
        self._was_trimmed = _resident() > _MOST_GROWTH * self._needed
        if self._was_trimmed:
            _trim()

    def after_step(self) -> None:
        if self._was_trimmed:  # so this one step used all that the process holds
            self._needed = max(self._needed, _resident())


def _resident() -> int:
    import psutil  # slow to load, and even --help imports this module

    return psutil.Process().memory_info().rss


def _trim() -> None:
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
