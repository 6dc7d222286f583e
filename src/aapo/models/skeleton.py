"""A model's structure without its weights, from which copies for inference are built."""

import copy
from collections.abc import Iterable
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from aapo.models.forward.capabilities import Capabilities
from aapo.models.loading.quantised import is_four_bit

if TYPE_CHECKING:
    from transformers import PreTrainedModel

NamedWeights = Iterable[tuple[str, Tensor]]


class ModelSkeleton:
    """A copy of a model with its weights on the meta device, from which the sampler and the reference are built."""

    def __init__(
        self, model: "PreTrainedModel", capabilities: Capabilities, device: torch.device, dtype: torch.dtype
    ) -> None:
        self.capabilities, self.device, self.dtype = capabilities, device, dtype
        # A model that was loaded in this precision has chosen for itself which weights stay wider.
        is_loaded_in_dtype = model.get_input_embeddings().weight.dtype == dtype
        weights = {name: weight for name, weight in model.named_parameters() if not is_four_bit(weight)}
        self._dtypes: dict[str, torch.dtype] = {}
        for name, weight in weights.items():
            keeps_its_dtype = (is_loaded_in_dtype and ".lora_" not in name) or not weight.is_floating_point()
            self._dtypes[name] = weight.dtype if keeps_its_dtype else dtype
        self._meta_model = _copy_with_weights(model, {name: weight.to("meta") for name, weight in weights.items()})

    def build(self, weights: NamedWeights) -> "PreTrainedModel":
        """Return a new, frozen model that has these weights, on the skeleton's device.

        `weights` must include every parameter but the 4-bit ones, which are shared with the original model. Weights
        that already have the right device and dtype are also shared, not copied.
        """
        tensors = {name: weight.to(self.device, self._dtypes[name]) for name, weight in weights if name in self._dtypes}
        return _copy_with_weights(self._meta_model, tensors).to(self.device)


def _copy_with_weights(model: "PreTrainedModel", tensors: dict[str, Tensor]) -> "PreTrainedModel":
    """Return a deep copy of the model that has these tensors as frozen parameters, and shares the 4-bit ones."""
    # deepcopy takes what it finds in its memo as already copied, which also keeps tied weights tied.
    memo: dict[int, object] = {}
    for name, weight in model.named_parameters():
        if is_four_bit(weight):
            memo |= {id(weight): weight, id(weight.quant_state): weight.quant_state}
        else:
            memo[id(weight)] = nn.Parameter(tensors[name].detach(), requires_grad=False)
    return copy.deepcopy(model, memo)


def destroy_model(model: nn.Module) -> None:
    """Delete all of the model's parameters and submodules, which leaves it unusable.

    This frees the weights at once. Cycles among the modules would otherwise keep them until garbage is collected.
    """
    for module in list(model.modules()):
        parts = [*module.named_parameters(recurse=False, remove_duplicate=False), *module.named_children()]
        for name, _ in parts:
            delattr(module, name)
