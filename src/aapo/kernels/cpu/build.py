"""Building our C files for the processor at hand."""

import ctypes
import platform
import shutil
import subprocess
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from aapo.kernels.self_test import NotApplicable

DTYPES = (torch.float32, torch.bfloat16)
_FLAGS = ["-O3", "-march=native", "-fno-math-errno", "-fno-trapping-math", "-fopenmp", "-shared", "-fPIC"]

# While it holds a list, every call of a kernel is added to that.
CALLS: ContextVar[list[Callable[[], object]] | None] = ContextVar("calls", default=None)


def require_kernels(dtype: torch.dtype) -> None:
    """The conditions that all our C kernels have."""
    if dtype not in DTYPES:
        raise NotApplicable("it needs float32 or bfloat16")
    if platform.system() != "Linux" or not shutil.which("gcc"):  # only there do gcc and torch share one OpenMP
        raise NotApplicable("it needs Linux and gcc")


def kernel(source: Path, name: str, signature: tuple[int, int, int], **constants: int) -> Callable[..., None]:
    """`signature` is how many integers, floats and addresses it takes, in that order."""
    function, (integers, floats, addresses) = getattr(_build(source, **constants), name), signature
    function.argtypes = [ctypes.c_int64] * integers + [ctypes.c_float] * floats + [ctypes.c_void_p] * addresses
    function.restype = None

    def call(*arguments: float | None) -> None:
        function(*arguments)
        if (calls := CALLS.get()) is not None:
            calls.append(partial(function, *arguments))

    return call


@cache
def _build(source: Path, **constants: int) -> ctypes.CDLL:
    definitions = [f"-D{name}={value}" for name, value in constants.items()]
    # Not kept on disk: it takes a moment, and hosts that share a cache may have different processors.
    with TemporaryDirectory() as folder:
        library = f"{folder}/{source.stem}.so"
        command = ["gcc", *_FLAGS, *definitions, str(source), "-o", library, "-lm"]
        if subprocess.run(command, capture_output=True, timeout=60).returncode:
            raise NotApplicable("this gcc cannot build it")
        return ctypes.CDLL(library)
