"""Building and calling cpu_decode.c.

A row's attention is a product of a few query heads with its keys, which is too small for torch's CPU kernels.
"""

import ctypes
import platform
import subprocess
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch import Tensor

_FLAGS = ["-O3", "-march=native", "-fno-math-errno", "-fopenmp", "-shared", "-fPIC"]

Kernel = Callable[..., None]


def find_kernel(query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor) -> Kernel | None:
    """None where it does not apply, or cannot be built."""
    (_, query_heads, size), (_, heads, value_size), dtype = query_THD.shape, value_TKD.shape, query_THD.dtype
    if not query_THD.is_cpu or size % 16 or size != value_size or dtype not in (torch.float32, torch.bfloat16):
        return None
    if not dtype == key_TKD.dtype == value_TKD.dtype:
        return None
    return _build(BFLOAT16=int(dtype == torch.bfloat16), HEADS=heads, REPEATS=query_heads // heads, SIZE=size)


@cache
def _build(**constants: int) -> Kernel | None:
    if platform.system() != "Linux":  # only there do gcc and torch share one OpenMP runtime
        return None
    definitions = [f"-D{name}={value}" for name, value in constants.items()]
    try:
        # Not kept on disk: it takes a moment, and hosts that share a cache may have different processors.
        with TemporaryDirectory() as folder:
            library = f"{folder}/cpu_decode.so"
            command = ["gcc", *_FLAGS, *definitions, str(Path(__file__).with_suffix(".c")), "-o", library, "-lm"]
            subprocess.run(command, check=True, capture_output=True, timeout=60)
            kernel = ctypes.CDLL(library).attend
    except (OSError, subprocess.SubprocessError):
        return None
    kernel.argtypes, kernel.restype = [ctypes.c_int64] * 4 + [ctypes.c_float] + [ctypes.c_void_p] * 12, None
    return kernel
