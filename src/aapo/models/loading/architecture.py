"""Which class a checkpoint loads as, which of its parts text passes through, and whether it can be trained."""

import re
from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoModelForMultimodalLM, PreTrainedModel

from aapo.devices.precision import in_float32
from aapo.errors import AapoError, summarise
from aapo.models.probe.layer_kernels import without_layer_kernels
from aapo.utils.failures import is_out_of_memory


def auto_class(config: Any, text_only: bool = False) -> Any:
    """The class that holds every weight of the checkpoint or, with `text_only`, leaves its towers out if one does."""
    causal = transformers.MODEL_FOR_CAUSAL_LM_MAPPING.get(type(config), None)
    if causal and (text_only or causal.__name__ in (config.architectures or [])):
        return AutoModelForCausalLM
    if type(config) in transformers.MODEL_FOR_MULTIMODAL_LM_MAPPING:
        return AutoModelForMultimodalLM
    if not causal and "AutoModelForImageTextToText" in getattr(config, "auto_map", {}):
        return transformers.AutoModelForImageTextToText
    return AutoModelForCausalLM


def has_text_only_class(config: Any) -> bool:
    causal = transformers.MODEL_FOR_CAUSAL_LM_MAPPING.get(type(config), None)
    return causal not in (None, transformers.MODEL_FOR_MULTIMODAL_LM_MAPPING.get(type(config), causal))


def refuse_other_kinds(config: Any, name: str) -> None:
    if config.is_encoder_decoder:
        raise AapoError(f"{name} is an encoder-decoder model ({config.model_type}). Name a decoder-only one.")
    is_known = type(config) in auto_class(config)._model_mapping
    if not is_known and not getattr(config, "auto_map", None):
        raise AapoError(f"transformers has no {config.model_type} model that writes text, so {name} cannot be used.")


def non_text_modules(model: Any) -> list[str]:
    """The outermost modules that serve other inputs than text: encoders of images and sound, and their projectors."""
    kind = type(model.config.get_text_config())
    inner = {name: part for name, part in model.named_modules() if name and isinstance(part, PreTrainedModel)}
    embeddings = model.get_input_embeddings()
    if kind is type(model.config):
        found = [name for name, part in inner.items() if type(part.config) in model.config.sub_configs.values()]
        return [name for name in found if not is_within(name, set(found) - {name})]
    decoders = [part for part in inner.values() if type(part.config) is kind and embeddings in part.modules()]
    if not decoders:
        return []
    text = [decoders[0], model.get_output_embeddings()]

    def outside(module: nn.Module, prefix: str) -> Iterable[str]:
        for name, child in module.named_children():
            if not any(part in text for part in child.modules()):
                yield from [prefix + name] * any(True for _ in child.parameters())
            elif child not in text:
                yield from outside(child, f"{prefix}{name}.")

    return list(outside(model, ""))


def is_within(name: str, modules: Iterable[str]) -> bool:
    return any(name == module or name.startswith(f"{module}.") for module in modules)


def freeze_towers(model: Any) -> Any:
    for name in non_text_modules(model):
        model.get_submodule(name).requires_grad_(False)
    return model


def text_name(name: str) -> str:
    """What a weight of a multimodal model is called in the family's text-only class."""
    return re.sub(r"\b(language|text)_model\.", "", name)


def matched_names(stored: Iterable[str], current: Iterable[str]) -> dict[str, str]:
    """For those stored names that have one, the current name. Either side may be of the text-only class."""
    current = set(current)
    by_text_name = {text_name(name): name for name in current}
    found = {name: name if name in current else by_text_name.get(text_name(name)) for name in stored}
    return {name: match for name, match in found.items() if match}


def check_causal(model: Any, name: str) -> None:
    """Try the model on two texts that begin alike. Its first predictions must not depend on what follows."""
    kind = type(model).__name__

    def predict(*ids: int) -> Tensor:
        tokens = torch.tensor([ids], device=model.device)
        logits = model(input_ids=tokens, attention_mask=torch.ones_like(tokens), use_cache=False).logits
        if logits.shape[:-1] != tokens.shape:
            raise ValueError(f"it gives logits of shape {list(logits.shape)} for {len(ids)} tokens")
        return logits[0].float().softmax(-1)

    def one_stream(_: Any, inputs: tuple[Tensor, ...]) -> None:
        if inputs[0].ndim > 3:
            raise ValueError("its output layer reads several streams for each token")

    head = model.get_output_embeddings()
    try:
        with (
            torch.no_grad(),
            without_layer_kernels(model),  # they take neither a CPU nor float32
            in_float32(),
            nullcontext() if head is None else head.register_forward_pre_hook(one_stream),
        ):
            change = (predict(5, 9, 3, 7, 4) - predict(5, 9, 8, 10, 6)).norm(dim=-1)
    except Exception as error:  # an unknown architecture may fail in any way
        if is_out_of_memory(error):
            raise
        raise AapoError(f"{name} ({kind}) does not run on text alone ({summarise(error)}).") from None
    if change[:2].max() > 1e-3 * change.max():
        raise AapoError(f"{name} ({kind}) is not causal: its tokens see later ones. Name a decoder-only model.")
    if not model.can_generate():
        raise AapoError(f"{name} ({kind}) cannot generate text. Name a causal language model.")


def check_backward(model: Any, name: str) -> None:
    """Some models give a gradient only in training mode, where dropout would set trainer and sampler apart."""
    tap = torch.zeros((), device=model.device, requires_grad=True)
    run = partial(model, input_ids=torch.tensor([[5, 9, 3]], device=model.device), use_cache=False)
    try:
        with model.get_input_embeddings().register_forward_hook(lambda _, inputs, output: output + tap), in_float32():
            torch.autograd.grad(run().logits.sum(), tap, allow_unused=True)
            with torch.no_grad():
                run()  # some layers keep their last state, and could not be copied with its graph
    except Exception as error:  # an unknown architecture may fail in any way
        if is_out_of_memory(error):
            raise
        raise AapoError(f"{name} ({type(model).__name__}) gives no gradient ({summarise(error)}).") from None
