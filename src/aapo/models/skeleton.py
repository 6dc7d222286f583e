"""A model's structure without its weights, from which copies for inference are put together."""

import copy
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from aapo.models.forward.capabilities import Capabilities
from aapo.models.loading.quantised import is_four_bit

Weights = Iterable[tuple[str, Tensor]]


class ModelSkeleton:
    def __init__(self, model: Any, capabilities: Capabilities, device: torch.device, dtype: torch.dtype) -> None:
        self.capabilities, self.device, self.dtype = capabilities, device, dtype
        # A model that was loaded in this precision has chosen for itself which weights stay wider.
        is_as_loaded = model.get_input_embeddings().weight.dtype == dtype
        weights = {name: weight for name, weight in model.named_parameters() if not is_four_bit(weight)}
        self._dtypes = {
            name: weight.dtype if (is_as_loaded and ".lora_" not in name) or not weight.is_floating_point() else dtype
            for name, weight in weights.items()
        }
        self._empty = _copy_with(model, {name: weight.to("meta") for name, weight in weights.items()})

    def build(self, weights: Weights) -> Any:
        """Weights that already have the right device and type are shared, not copied, and so are all 4-bit ones."""
        tensors = {name: weight.to(self.device, self._dtypes[name]) for name, weight in weights if name in self._dtypes}
        return _copy_with(self._empty, tensors).to(self.device)


def _copy_with(model: Any, tensors: dict[str, Tensor]) -> Any:
    # deepcopy takes what it finds in its memo as already copied, which also keeps tied weights tied.
    memo: dict[int, Any] = {}
    for name, weight in model.named_parameters():
        if is_four_bit(weight):
            memo |= {id(weight): weight, id(weight.quant_state): weight.quant_state}
        else:
            memo[id(weight)] = nn.Parameter(tensors[name].detach(), requires_grad=False)
    return copy.deepcopy(model, memo)


def free_weights(model: Any) -> None:
    """Free a copy's weights now: cycles among its modules would keep them until the next collection."""
    for module in list(model.modules()):
        module._parameters.clear()
        module._modules.clear()
