"""Handing weights to vLLM, and making sure that it loaded them all."""

import re
from contextlib import AbstractContextManager
from itertools import groupby
from typing import TYPE_CHECKING

from torch import nn

from aapo import upstream
from aapo.errors import AapoError
from aapo.models.loading.lora_merging import merged_weights
from aapo.models.skeleton import NamedWeights

if TYPE_CHECKING:
    from transformers import PreTrainedModel
    from vllm import LLM


def to_checkpoint_format(model: "PreTrainedModel") -> NamedWeights:
    """Yield the weights as the model's files would hold them, with any adapter merged in.

    transformers renames and fuses weights as it loads them, and vLLM expects the files' form.
    """
    saved_names = model.state_dict().keys()
    buffers = {name: buffer for name, buffer in model.named_buffers() if name in saved_names}  # vLLM loads these too.
    # This goes layer by layer, so that merged and unfused copies never add up to a second model.
    for _, layer_weights in groupby(merged_weights(model), key=lambda item: _layer_prefix(item[0])):
        yield from upstream.revert_weight_conversions(model, dict(layer_weights)).items()
    yield from upstream.revert_weight_conversions(model, buffers).items()


def checking_first_load() -> AbstractContextManager[None]:
    """Return a context in which an engine's start raises if the model's files lack a weight.

    vLLM's own check skips every linear layer and embedding of an unquantised model.
    """
    return upstream.checking_vllm_first_load(lambda model, loaded: _require_all_loaded(_parameter_names(model), loaded))


def reload_weights(llm: "LLM", weights: NamedWeights) -> None:
    """Load new weights into the engine, and raise if it missed any.

    vLLM itself only logs those, and would go on sampling from stale or empty ones.
    """
    (model,) = llm.apply_model(lambda model: model)
    expected = _parameter_names(model)
    _require_all_loaded(expected, upstream.reload_vllm_weights(llm, model, weights))


def _layer_prefix(name: str) -> str:
    """Return a weight's name up to its first index: "model.layers.12.mlp.up_proj.weight" gives "model.layers.12"."""
    match = re.match(r"(.*?\.\d+)\.", name)
    return match[1] if match else name


def _parameter_names(model: nn.Module) -> set[str]:
    return {name for name, _ in model.named_parameters()}


def _require_all_loaded(expected: set[str], loaded: set[str] | None) -> None:
    """Raise if a weight was not loaded. `loaded` is None for the few of vLLM's models that do not report it."""
    if loaded is not None and (missing := sorted(expected - loaded)):
        raise AapoError(f"it did not load {len(missing)} of its weights, such as {missing[0]}")
