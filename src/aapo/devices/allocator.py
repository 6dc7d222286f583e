"""Tunes glibc's allocator so that a job on a CPU reuses the memory that it frees.

Every step frees gigabytes and asks for them again. By default glibc returns them to the kernel, which then has to clear
each page again.
"""

import ctypes
import gc
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# These are the numbers of mallopt's parameters, from malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX = -1, -3, -4
_KEEP_EVERYTHING = {_M_MMAP_MAX: 0, _M_TRIM_THRESHOLD: -1}
# glibc cannot go back to adjusting its thresholds, so it gets those that it settles on in a process with large arrays.
_USUAL = {_M_MMAP_MAX: 65536, _M_MMAP_THRESHOLD: 32 << 20, _M_TRIM_THRESHOLD: 64 << 20}
_MAX_GROWTH = 1.25

_is_keeping = False


def keep_freed_memory() -> None:
    """Make glibc keep this process's freed memory for reuse, until a surrounding `releasing_memory` context ends.

    Do nothing without glibc, or if the user has set MALLOC_TRIM_THRESHOLD_.
    """
    global _is_keeping
    if _has_glibc() and "MALLOC_TRIM_THRESHOLD_" not in os.environ:
        _set_malloc_options(_KEEP_EVERYTHING)
        _is_keeping = True


@contextmanager
def releasing_memory() -> Iterator[None]:
    """Undo `keep_freed_memory` when the job inside this context ends, and return the job's memory to the kernel."""
    global _is_keeping
    try:
        yield
    finally:
        gc.collect()  # A model's modules refer to each other, so only a collection frees them.
        _return_freed_memory()
        if _is_keeping:
            _set_malloc_options(_USUAL)
            _is_keeping = False


class GrowthLimit:
    """Returns freed memory to the kernel whenever the process holds a quarter more than a step needs.

    A step's tensors do not always fit the holes that the last step left, so a long run would otherwise keep growing.
    """

    def __init__(self) -> None:
        self._needed_bytes = 0
        self._was_returned = False

    def before_step(self) -> None:
        """Give freed memory back to the operating system if the process holds a quarter more than a step needs."""
        self._was_returned = _resident_bytes() > _MAX_GROWTH * self._needed_bytes
        if self._was_returned:
            _return_freed_memory()

    def after_step(self) -> None:
        """Update the estimate of what a step needs, if `before_step` gave memory back before this step."""
        if self._was_returned:  # The step began with nothing to spare, so it needed all that the process now holds.
            self._needed_bytes = max(self._needed_bytes, _resident_bytes())


def _has_glibc() -> bool:
    return platform.libc_ver()[0] == "glibc"


def _set_malloc_options(options: dict[int, int]) -> None:
    """Call glibc's `mallopt` with each parameter's number and its value."""
    for parameter, value in options.items():
        ctypes.CDLL(None).mallopt(parameter, value)


def _resident_bytes() -> int:
    import psutil  # It is slow to import, and even --help imports this module.

    return psutil.Process().memory_info().rss


def _return_freed_memory() -> None:
    """Make glibc give the memory that this process has freed back to the operating system."""
    if _has_glibc():
        ctypes.CDLL(None).malloc_trim(0)
