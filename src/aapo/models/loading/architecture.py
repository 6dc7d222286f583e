"""Which class a checkpoint loads as, which of its modules text passes through, and whether it can be trained.

A tower is a part of a multimodal model that serves another input than text, such as a vision encoder.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoModelForMultimodalLM, PreTrainedConfig, PreTrainedModel

from aapo.devices.precision import in_float32
from aapo.errors import AapoError, summarise_error
from aapo.models.probe.layer_kernels import without_layer_kernels
from aapo.utils.failures import is_out_of_memory


def auto_class(config: PreTrainedConfig, text_only: bool) -> type[Any]:
    """Return the transformers Auto class, such as `AutoModelForCausalLM`, that loads every weight of the checkpoint.

    With `text_only`, return the one that leaves out the towers, such as a vision encoder, if the family has one.
    """
    causal_class = transformers.MODEL_FOR_CAUSAL_LM_MAPPING.get(type(config), None)
    if causal_class and (text_only or causal_class.__name__ in (config.architectures or [])):
        return AutoModelForCausalLM
    if type(config) in transformers.MODEL_FOR_MULTIMODAL_LM_MAPPING:
        return AutoModelForMultimodalLM
    if not causal_class and "AutoModelForImageTextToText" in getattr(config, "auto_map", {}):
        return transformers.AutoModelForImageTextToText
    return AutoModelForCausalLM


def has_text_only_class(config: PreTrainedConfig) -> bool:
    """Return whether transformers has both a multimodal class and a separate text-only class for this config."""
    causal_class = transformers.MODEL_FOR_CAUSAL_LM_MAPPING.get(type(config), None)
    multimodal_class = transformers.MODEL_FOR_MULTIMODAL_LM_MAPPING.get(type(config), None)
    return causal_class is not None and multimodal_class is not None and causal_class != multimodal_class


def check_decoder_only(config: PreTrainedConfig, name: str) -> None:
    """Raise an error if the config is of an encoder-decoder model, or of a family that cannot generate text."""
    if config.is_encoder_decoder:
        raise AapoError(f"{name} is an encoder-decoder model ({config.model_type}). Name a decoder-only one.")
    mappings = transformers.MODEL_FOR_CAUSAL_LM_MAPPING, transformers.MODEL_FOR_MULTIMODAL_LM_MAPPING
    is_known = any(type(config) in mapping for mapping in mappings)
    if not is_known and not getattr(config, "auto_map", None):
        raise AapoError(f"transformers has no {config.model_type} model that writes text, so {name} cannot be used.")


def non_text_modules(model: PreTrainedModel) -> list[str]:
    """Return the names of the outermost modules that text does not pass through, such as a vision encoder.

    These are a multimodal model's towers and their projectors. The list is empty for an ordinary text model.
    """
    text_config_class = type(model.config.get_text_config())
    submodels = {name: module for name, module in model.named_modules() if name and isinstance(module, PreTrainedModel)}
    embeddings = model.get_input_embeddings()
    if text_config_class is type(model.config):  # The model is itself the text model, and may hold towers.
        towers = [name for name, one in submodels.items() if type(one.config) in model.config.sub_configs.values()]
        return [name for name in towers if not is_within(name, set(towers) - {name})]

    decoders = [
        one for one in submodels.values() if type(one.config) is text_config_class and embeddings in one.modules()
    ]
    if not decoders:
        return []
    text_modules = [decoders[0], model.get_output_embeddings()]

    def find_non_text(parent: nn.Module, prefix: str) -> Iterator[str]:
        for name, child in parent.named_children():
            if child in text_modules:
                continue
            if any(module in text_modules for module in child.modules()):
                yield from find_non_text(child, f"{prefix}{name}.")
            elif list(child.parameters()):
                yield prefix + name

    return list(find_non_text(model, ""))


def is_within(name: str, modules: Iterable[str]) -> bool:
    """Return whether a dotted name is one of these modules' names, or names something inside one of them."""
    return any(name == module or name.startswith(f"{module}.") for module in modules)


def freeze_towers(model: PreTrainedModel) -> PreTrainedModel:
    """Turn off the gradients of the modules that text does not pass through, and return the model."""
    for name in non_text_modules(model):
        model.get_submodule(name).requires_grad_(False)
    return model


def text_only_name(name: str) -> str:
    """Return a weight's name in the family's text-only class: "model.language_model.norm" gives "model.norm"."""
    return re.sub(r"\b(language|text)_model\.", "", name)


def match_weight_names(stored: Iterable[str], current: Iterable[str]) -> dict[str, str]:
    """Map each weight name in `stored` to the name of the same weight in `current`, leaving out those with no match.

    Either side may use the names of the multimodal class or of the text-only class.
    """
    current = set(current)
    by_text_only_name = {text_only_name(name): name for name in current}
    matches = {name: name if name in current else by_text_only_name.get(text_only_name(name)) for name in stored}
    return {name: match for name, match in matches.items() if match}


def check_causal(model: PreTrainedModel, name: str) -> None:
    """Raise an error unless the model runs on text alone, can generate, and lets no token see later ones.

    The model is run on two texts that begin alike. Its first predictions must be the same for both.
    """
    class_name = type(model).__name__

    def predict(*ids: int) -> Tensor:
        tokens = torch.tensor([ids], device=model.device)
        logits = model(input_ids=tokens, attention_mask=torch.ones_like(tokens), use_cache=False).logits
        if logits.shape[:-1] != tokens.shape:
            raise ValueError(f"it gives logits of shape {list(logits.shape)} for {len(ids)} tokens")
        return logits[0].float().softmax(-1)

    def check_one_hidden_state(_: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        if inputs[0].ndim > 3:
            raise ValueError("its output layer reads several streams for each token")

    lm_head = model.get_output_embeddings()
    try:
        with (
            torch.no_grad(),
            without_layer_kernels(model),  # Those kernels run neither on a CPU nor in float32.
            in_float32(),
            nullcontext() if lm_head is None else lm_head.register_forward_pre_hook(check_one_hidden_state),
        ):
            change = (predict(5, 9, 3, 7, 4) - predict(5, 9, 8, 10, 6)).norm(dim=-1)
    except Exception as error:  # An unknown architecture may fail in any way.
        if is_out_of_memory(error):
            raise
        raise AapoError(f"{name} ({class_name}) does not run on text alone ({summarise_error(error)}).") from None
    if change[:2].max() > 1e-3 * change.max():
        raise AapoError(f"{name} ({class_name}) is not causal: its tokens see later ones. Name a decoder-only model.")
    if not model.can_generate():
        raise AapoError(f"{name} ({class_name}) cannot generate text. Name a causal language model.")


def check_backward(model: PreTrainedModel, name: str) -> None:
    """Raise an error if a backward pass through the model fails in eval mode.

    Some models give a gradient only in training mode, where dropout would make the trainer differ from the sampler.
    """
    offset = torch.zeros((), device=model.device, requires_grad=True)  # Adding it to the embeddings makes a graph.
    forward = partial(model, input_ids=torch.tensor([[5, 9, 3]], device=model.device), use_cache=False)
    embeddings = model.get_input_embeddings()
    try:
        with embeddings.register_forward_hook(lambda _, inputs, output: output + offset), in_float32():
            torch.autograd.grad(forward().logits.sum(), offset, allow_unused=True)
            with torch.no_grad():
                forward()  # Some layers keep their last state, and could not be copied while it has a graph.
    except Exception as error:  # An unknown architecture may fail in any way.
        if is_out_of_memory(error):
            raise
        raise AapoError(f"{name} ({type(model).__name__}) gives no gradient ({summarise_error(error)}).") from None
