"""Compiling our C files for this machine's processor, and calling the functions in them."""

import ctypes
import platform
import shutil
import subprocess
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from aapo.kernels.self_test import NotApplicable
from aapo.utils.storage import digest, flush_to_disk

DTYPES = (torch.float32, torch.bfloat16)
_FLAGS = ["-O3", "-march=native", "-fno-math-errno", "-fno-trapping-math", "-fopenmp", "-shared", "-fPIC"]

# While this holds a list, every call of a kernel is added to it, so that a CPU graph can replay the calls.
CALLS: ContextVar[list[Callable[[], object]] | None] = ContextVar("calls", default=None)


def require_kernels(dtype: torch.dtype) -> None:
    """Raise `NotApplicable` unless our C kernels can be built on this system for this dtype."""
    if dtype not in DTYPES:
        raise NotApplicable("it needs float32 or bfloat16")
    if platform.system() != "Linux" or not shutil.which("gcc"):  # Only there do gcc and torch share one OpenMP.
        raise NotApplicable("it needs Linux and gcc")


def kernel(source: Path, name: str, signature: tuple[int, int, int], **constants: int) -> Callable[..., None]:
    """Return a Python function that calls the C function `name` in `source`, compiled with these constants defined.

    `signature` says how many integers, floats and addresses the function takes, in that order. Each call is also
    recorded in `CALLS`, while that holds a list. Raise `NotApplicable` if gcc cannot compile the file.
    """
    function = getattr(_load_library(source, **constants), name)
    integers, floats, addresses = signature
    function.argtypes = [ctypes.c_int64] * integers + [ctypes.c_float] * floats + [ctypes.c_void_p] * addresses
    function.restype = None

    def call(*arguments: float | None) -> None:
        function(*arguments)
        calls = CALLS.get()
        if calls is not None:
            calls.append(partial(function, *arguments))

    return call


@cache
def _load_library(source: Path, **constants: int) -> ctypes.CDLL:
    """Return the shared library for a C file with these constants defined, compiling it unless it is cached.

    The cache is the `__pycache__` beside the file. Raise `NotApplicable` if gcc fails.
    """
    options = [*_FLAGS, *(f"-D{name}={value}" for name, value in constants.items())]
    texts = [path.read_text() for path in (source, *sorted(source.parent.glob("*.h")))]
    cached = source.parent / "__pycache__" / f"{source.stem}-{digest(texts, options, _describe_compiler())}.so"
    with suppress(OSError):
        return ctypes.CDLL(str(cached))
    with TemporaryDirectory() as folder:
        library = Path(folder, cached.name)
        command = ["gcc", *options, str(source), "-o", str(library), "-lm"]
        if subprocess.run(command, capture_output=True, timeout=60).returncode:
            raise NotApplicable("this gcc cannot build it")
        with suppress(OSError):  # A cache that cannot be written only costs time.
            _store(library, cached)
        return ctypes.CDLL(str(library))


def _store(library: Path, destination: Path) -> None:
    """Copy the library into the cache, in such a way that other processes see all of it or none."""
    destination.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=destination.parent) as folder:
        copy = Path(shutil.copy(library, folder))
        flush_to_disk(copy)
        copy.replace(destination)


@cache
def _describe_compiler() -> str:
    """Return gcc's version and the instructions that it would use here, as hosts that share a cache may differ."""
    command = ["gcc", "-march=native", "-E", "-v", "-"]
    return subprocess.run(command, input="", capture_output=True, text=True, errors="replace", timeout=60).stderr
