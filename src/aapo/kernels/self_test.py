"""Tests a fast path against the plain calculation, on the user's own device and model, before it is used."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeVar, get_args

import torch
from torch import Tensor

from aapo.errors import AapoError, did_you_mean, summarise_error
from aapo.utils.console import notice
from aapo.utils.failures import is_out_of_memory

# These are the names that the environment variable AAPO_WITHOUT accepts.
FastPath = Literal[
    "packing",
    "batching",
    "flash-attention",
    "paged-attention",
    "fused-norm",
    "fused-rotation",
    "fused-softmax",
    "products",
    "graphs",
    "layer-kernels",
    "merged-lora",
]
_REMOVED_FAST_PATHS = ("fused-gate",)  # AAPO_WITHOUT still accepts these names.

T = TypeVar("T")


class NotApplicable(Exception):
    """A fast path is not meant for this model or device. This is expected, so the user gets no notice."""


@dataclass(frozen=True)
class SelfTestResult:
    """The result of testing one fast path. It is true if the path may be used."""

    fast_path: FastPath
    failure_reason: str | None = None  # This says why the path may not be used.

    def __bool__(self) -> bool:
        return self.failure_reason is None


def try_fast_path(name: FastPath, self_test: Callable[[], object], fallback: str | None = None) -> SelfTestResult:
    """Run `self_test`, which raises if the fast path may not be used, and return a result that is true if it passed.

    If the environment variable AAPO_WITHOUT lists `name`, the test is not run, and the result is false.

    `fallback` describes what happens instead, as in "Norms are not fused". If it is given, the user is told of any
    failure but `NotApplicable`. Running out of memory says nothing about the path, so that error is raised again.
    """
    return build_fast_path(name, self_test, fallback)[1]


def build_fast_path(
    name: FastPath, build: Callable[[], T], fallback: str | None = None
) -> tuple[T | None, SelfTestResult]:
    """Call `build`, and return its value and a `SelfTestResult`. The value is None if the fast path may not be used.

    That is so if `build` raises, or if AAPO_WITHOUT lists `name`. Failures are reported as in `try_fast_path`.
    """
    if name in _disabled_fast_paths():
        return None, SelfTestResult(name, "AAPO_WITHOUT turns it off")
    try:
        return build(), SelfTestResult(name)
    except NotApplicable as error:
        return None, SelfTestResult(name, str(error))
    except Exception as error:  # Code that has never met this model or device may fail in any way.
        if is_out_of_memory(error):
            raise
        message = str(error) if isinstance(error, NotImplementedError) and error.args else summarise_error(error)
        reason = message.splitlines()[0][:300].rstrip(".")
        if fallback:
            notice(f"{fallback}, which is correct but slower: {reason}.")
        return None, SelfTestResult(name, reason)


def require_close(actual: Tensor, expected: Tensor, description: str, tolerance: float | None = None) -> None:
    """Raise `NotImplementedError` unless the shapes match and norm(actual - expected) <= tolerance * norm(expected).

    `description` names the value in the error. The default tolerance allows for rounding in the dtype of `actual`, but
    not for a wrong mask or for attention scores in bfloat16.
    """
    if tolerance is None:
        tolerance = {torch.bfloat16: 0.03, torch.float16: 0.01}.get(actual.dtype, 1e-3)
    actual, expected = actual.detach().float().cpu(), expected.detach().float().cpu()
    # The comparison is negated so that NaN fails it.
    if actual.shape != expected.shape or not (actual - expected).norm() <= tolerance * expected.norm():
        raise NotImplementedError(f"{description} differs from the plain calculation")


@torch.enable_grad()
def require_same_function(fast: Callable[..., Tensor], plain: Callable[..., Tensor], *inputs: Tensor) -> None:
    """Raise `NotImplementedError` unless the functions agree in their output and in their gradient for each input."""
    inputs = tuple(tensor.detach().requires_grad_() for tensor in inputs)
    fast_output, plain_output = fast(*inputs), plain(*inputs)
    if fast_output.dtype != plain_output.dtype:
        raise NotImplementedError("its output has a different dtype")
    require_close(fast_output, plain_output, "its output")
    grad_output = torch.randn(fast_output.shape, generator=torch.Generator().manual_seed(1)).to(fast_output)
    fast_grads = torch.autograd.grad(fast_output, inputs, grad_output)
    plain_grads = torch.autograd.grad(plain_output, inputs, grad_output)
    for fast_grad, plain_grad in zip(fast_grads, plain_grads, strict=True):
        require_close(fast_grad, plain_grad, "its gradient")


def _disabled_fast_paths() -> list[str]:
    """Return the fast paths that AAPO_WITHOUT lists, and raise if it lists an unknown one."""
    names = os.environ.get("AAPO_WITHOUT", "").replace(",", " ").split()
    known = get_args(FastPath)
    for name in names:
        if name not in (*known, *_REMOVED_FAST_PATHS):
            raise AapoError(f"AAPO_WITHOUT names '{name}'.{did_you_mean(name, known)} Choose from {', '.join(known)}.")
    return names
