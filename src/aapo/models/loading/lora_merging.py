"""Merging a LoRA adapter into its base model, or into copies of the adapted layers."""

import copy
from collections.abc import Iterator
from typing import TYPE_CHECKING

from torch import Tensor, nn
from transformers import PreTrainedModel

from aapo.errors import AapoError
from aapo.kernels.self_test import NotApplicable
from aapo.models.loading.lora import base_module_name, layers_with_shared_weights
from aapo.models.loading.quantised import is_four_bit

if TYPE_CHECKING:
    from peft import PeftModel
    from peft.tuners.tuners_utils import BaseTunerLayer


def merge_adapter(peft_model: "PeftModel") -> PreTrainedModel:
    """Add the adapter to the base model's weights in place, and return the base model, with every weight trainable.

    If the adapter changes tied embeddings or a tied LM head, the two are untied first. Raise `AapoError` if any other
    adapted layer shares its weight.
    """
    model = peft_model.get_base_model()
    if shared := [name for name in layers_with_shared_weights(model) if name.endswith(".base_layer")]:
        raise AapoError(
            f"The adapter cannot be merged, as {base_module_name(shared[0])} shares its weight with another layer. "
            "Train it with lora_r set and lora_merge off, and load it with peft."
        )
    outer_layers = [model.get_input_embeddings(), model.get_output_embeddings()]
    embeddings, lm_head = (getattr(layer, "base_layer", layer) for layer in outer_layers)
    if any(hasattr(layer, "base_layer") for layer in outer_layers) and embeddings.weight is lm_head.weight:
        lm_head.weight = nn.Parameter(lm_head.weight.detach().clone())  # An adapter on one must not change the other.
    model = peft_model.merge_and_unload().requires_grad_(True)
    if not model.config.to_dict().get("tie_word_embeddings", True):
        model.config.get_text_config().tie_word_embeddings = False
    return model


def merged_weights(model: PreTrainedModel) -> Iterator[tuple[str, Tensor]]:
    """Yield the name and value of each weight that the model would have with its adapter merged.

    The model is not changed. Adapted layers are merged into copies, one at a time, and other weights are not copied.
    """
    merged_layers: set[str] = set()
    for name, weight in model.named_parameters():
        layer_name = _adapted_layer_name(name)
        if layer_name is None:
            yield name, weight
        elif layer_name not in merged_layers:
            merged_layers.add(layer_name)
            for weight_name, merged in _merged_copy(model.get_submodule(layer_name)).named_parameters():
                yield f"{layer_name}.{weight_name}", merged.to(weight.dtype)


def replace_with_merged_layers(model: PreTrainedModel) -> None:
    """Replace each adapted layer of `model` by a frozen copy that has the adapter merged into it.

    The original tensors are not changed, so another model may share them. Raise `NotApplicable` for a 4-bit model.
    """
    if any(is_four_bit(weight) for weight in model.parameters()):
        raise NotApplicable("the base is held in 4 bits")
    layer_names = dict.fromkeys(_adapted_layer_name(name) for name, _ in model.named_parameters())
    for name in filter(None, layer_names):
        layer = model.get_submodule(name)
        model.set_submodule(name, _merged_copy(layer).to(next(layer.parameters()).dtype).requires_grad_(False))
    del model.peft_config


def _adapted_layer_name(weight_name: str) -> str | None:
    """Return the name of the adapted layer that holds this weight, or None if its layer is not adapted."""
    layer_name = base_module_name(weight_name).partition(".original_module.")[0]
    return None if layer_name == weight_name else layer_name


def _merged_copy(adapted_layer: "BaseTunerLayer") -> nn.Module:
    """Return a float32 copy of the layer underneath, with the adapter merged into it."""
    layer = copy.deepcopy(adapted_layer).float()
    if hasattr(layer, "unload_and_optionally_merge_module"):
        return layer.unload_and_optionally_merge_module(merge=True, safe_merge=False, adapter_names=None)
    layer.merge()
    return layer.get_base_layer()
