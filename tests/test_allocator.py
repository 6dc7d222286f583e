"""Each case has a process of its own, since the allocator's settings last."""

import platform
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is tuned")

# Each of 40 steps fills and frees a block of its own. It prints how many blocks' worth the process then holds.
STEPS = """
import ctypes, sys, psutil
from aapo import allocator

libc = ctypes.CDLL(None)
libc.malloc.restype, libc.free.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
allocator.keep_freed_memory()
limit, before = allocator.GrowthLimit(), psutil.Process().memory_info().rss
blocks = [(libc.malloc(10**7), libc.malloc(10**6)) for _ in range(40)]
for block, _ in blocks:
    ctypes.memset(block, 1, 10**7)
    libc.free(block)
    if sys.argv[1] == "limited":
        limit.after_step()
if sys.argv[1] == "released":
    allocator.release_memory()
print((psutil.Process().memory_info().rss - before) / 10**7)
"""


@pytest.mark.parametrize(("how", "fewest", "most"), [("kept", 39, 45), ("limited", 0, 10), ("released", -1, 10)])
def test_freed_blocks_are_kept_but_do_not_pile_up(how, fewest, most):
    assert fewest <= float(subprocess.check_output([sys.executable, "-c", STEPS, how])) <= most
