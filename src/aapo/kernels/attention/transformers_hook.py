"""Registers an attention implementation with transformers that hands each layer's work to an `AttentionBackend`."""

from typing import cast

import torch
from torch import Tensor, nn
from transformers import AttentionInterface, PreTrainedModel

from aapo.kernels.attention.types import AttentionBackend, AttentionParams

ATTN_IMPLEMENTATION = "aapo"
_IGNORED_ARGUMENTS = {"position_ids", "cache_position", "use_cache", "output_attentions", "dropout"}


def run_backbone(model: PreTrainedModel, tokens_T: Tensor, positions_T: Tensor, backend: AttentionBackend) -> Tensor:
    """Run the model without its LM head on one row of tokens, and return the last hidden state of each token.

    `backend` computes every layer's attention, so the model's attention must be set to `ATTN_IMPLEMENTATION`.
    """
    # transformers passes an unknown keyword argument down to the attention function.
    output = model.base_model(
        input_ids=tokens_T[None], position_ids=positions_T[None], use_cache=False, attention_backend=backend
    )
    return output[0][0]


def _attention_forward(
    module: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    *,
    attention_backend: AttentionBackend,
    scaling: float | None = None,
    sliding_window: int | None = None,
    softcap: float | None = None,
    s_aux: Tensor | None = None,
    **kwargs: object,
) -> tuple[Tensor, None]:
    """Compute a layer's attention with `attention_backend`. This is the function that is registered with transformers.

    Return the output, and None in place of the attention weights. `s_aux` holds the layer's attention sinks. Raise
    `NotImplementedError` if the layer passes a mask, or another tensor that the backend would ignore.
    """
    for name, argument in kwargs.items():
        if name not in _IGNORED_ARGUMENTS and torch.is_tensor(argument):
            raise NotImplementedError(f"its attention takes {name}")
    if attention_mask is not None:
        raise NotImplementedError("its attention takes a mask of its own")
    scale = query.shape[-1] ** -0.5 if scaling is None else scaling
    params = AttentionParams(scale, sliding_window or None, softcap, sinks_H=s_aux)
    query, key, value = (states.squeeze(0).transpose(0, 1) for states in (query, key, value))
    return attention_backend.attend(cast(int, module.layer_idx), query, key, value, params)[None], None


AttentionInterface.register(ATTN_IMPLEMENTATION, _attention_forward)
