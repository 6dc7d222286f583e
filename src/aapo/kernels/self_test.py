"""Trying a fast path against the plain one, on the user's own device and model."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import torch
from torch import Tensor

from aapo.errors import AapoError, did_you_mean, summarise
from aapo.utils.console import notice
from aapo.utils.failures import is_out_of_memory

FastPath = Literal[
    "packing",
    "batching",
    "flash-attention",
    "paged-attention",
    "fused-norm",
    "fused-gate",
    "fused-rotation",
    "fused-softmax",
    "products",
    "graphs",
    "layer-kernels",
    "merged-lora",
]


class NotApplicable(Exception):
    """A fast path is not meant for this model or device. That is no news, so it gets no notice."""


@dataclass(frozen=True)
class SelfTestResult:
    part: FastPath
    obstacle: str | None = None

    def __bool__(self) -> bool:
        return self.obstacle is None


def try_fast_path(part: FastPath, trial: Callable[[], object], instead: str | None = None) -> SelfTestResult:
    """`trial` raises if the part may not be used. `instead` is what a notice then says will happen."""
    if part in _switched_off():
        return SelfTestResult(part, "AAPO_WITHOUT names it")
    try:
        trial()
    except NotApplicable as reason:
        return SelfTestResult(part, str(reason))
    except Exception as error:  # code that has never met this model or device may fail in any way
        if is_out_of_memory(error):
            raise
        reason_text = str(error) if isinstance(error, NotImplementedError) and error.args else summarise(error)
        obstacle = reason_text.splitlines()[0][:300].rstrip(".")
        if instead:
            notice(f"{instead}, which is correct but slower: {obstacle}.")
        return SelfTestResult(part, obstacle)
    return SelfTestResult(part)


def require_close(ours: Tensor, plain: Tensor, what: str, tolerance: float | None = None) -> None:
    """The default allows for the rounding of `ours`, and not for a wrong mask or for scores in bfloat16."""
    if tolerance is None:
        tolerance = {torch.bfloat16: 0.03, torch.float16: 0.01}.get(ours.dtype, 1e-3)
    ours, plain = (one.detach().float().cpu() for one in (ours, plain))
    if ours.shape != plain.shape or not (ours - plain).norm() <= tolerance * plain.norm():
        raise NotImplementedError(f"{what} differs from the plain calculation")


@torch.enable_grad()
def require_same_function(ours: Callable[..., Tensor], plain: Callable[..., Tensor], *inputs: Tensor) -> None:
    """In its output, and in its gradient for each input."""
    inputs = tuple(one.detach().requires_grad_() for one in inputs)
    outputs = ours(*inputs), plain(*inputs)
    if outputs[0].dtype != outputs[1].dtype:
        raise NotImplementedError("its output has another type")
    require_close(*outputs, "its output")
    pull = torch.randn(outputs[0].shape, generator=torch.Generator().manual_seed(1)).to(outputs[0])
    for mine, theirs in zip(*(torch.autograd.grad(output, inputs, pull) for output in outputs), strict=True):
        require_close(mine, theirs, "its gradient")


def _switched_off() -> list[str]:
    names, parts = os.environ.get("AAPO_WITHOUT", "").replace(",", " ").split(), get_args(FastPath)
    for name in names:
        if name not in parts:
            raise AapoError(f"AAPO_WITHOUT names '{name}'.{did_you_mean(name, parts)} Choose from {', '.join(parts)}.")
    return names
