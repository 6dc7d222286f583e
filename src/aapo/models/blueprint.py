"""A model's structure without its weights, from which copies for inference are put together."""

import copy
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

Weights = Iterable[tuple[str, Tensor]]


class Blueprint:
    def __init__(self, model: Any, device: torch.device, dtype: torch.dtype) -> None:
        self.device, self.dtype = device, dtype
        self._empty = _copy_with(model, {name: weight.to("meta") for name, weight in model.named_parameters()})

    def build(self, weights: Weights) -> Any:
        """Weights that already have the right device and type are shared, not copied."""
        tensors = {name: weight.to(self.device, self.dtype) for name, weight in weights}
        return _copy_with(self._empty, tensors).to(self.device)


def _copy_with(model: Any, tensors: dict[str, Tensor]) -> Any:
    # deepcopy takes what it finds in its memo as already copied, which also keeps tied weights tied.
    memo = {
        id(weight): nn.Parameter(tensors[name].detach(), requires_grad=False)
        for name, weight in model.named_parameters()
    }
    return copy.deepcopy(model, memo)


def discard(model: Any) -> None:
    """Free a copy's weights now: cycles among its modules would keep them until the next collection."""
    for module in list(model.modules()):
        module._parameters.clear()
        module._modules.clear()
