"""Each case has a process of its own, since the allocator's settings last."""

import platform
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is tuned")

# Each of 40 steps fills and frees a block of its own. A spike is 30 blocks' worth, filled and freed between steps.
STEPS = """
import ctypes, sys, psutil
from aapo.devices import allocator

def use(block, size):
    ctypes.memset(block, 1, size)
    libc.free(block)

how, *spikes = sys.argv[1:]
libc = ctypes.CDLL(None)
libc.malloc.restype, libc.free.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
allocator.keep_freed_memory()
limit, before = allocator.GrowthLimit(), psutil.Process().memory_info().rss
blocks = [(libc.malloc(10**7), libc.malloc(10**6)) for _ in range(40)]
for step, (block, _) in enumerate(blocks):
    if str(step) in spikes:
        use(libc.malloc(3 * 10**8), 3 * 10**8)
    if how == "limited":
        limit.before_step()
    use(block, 10**7)
    limit.after_step()
if how == "released":
    with allocator.releasing_memory():
        pass
    use(libc.malloc(3 * 10**8), 3 * 10**8)  # What is freed after the job must be returned too.
print((psutil.Process().memory_info().rss - before) / 10**7)
"""


def blocks_held(*arguments):
    return float(subprocess.check_output([sys.executable, "-c", STEPS, *arguments]))


@pytest.mark.parametrize(("how", "fewest", "most"), [("kept", 39, 45), ("limited", 0, 10), ("released", -1, 10)])
def test_freed_blocks_are_kept_but_do_not_pile_up(how, fewest, most):
    assert fewest <= blocks_held(how) <= most


@pytest.mark.parametrize("spikes", [["0"], ["38", "39"]])
def test_what_is_freed_between_steps_does_not_count_as_needed(spikes):
    assert blocks_held("limited", *spikes) <= 10
