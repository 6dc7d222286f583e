"""Faster versions of transformers' torch code for recurrent layers, for devices on which no dedicated kernel runs."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from transformers.activations import ACT2FN

LayerFunction = Callable[..., Any]


def optimised_version(original: LayerFunction) -> LayerFunction | None:
    """Return a faster equivalent of one of transformers' torch functions, or None if there is none."""
    signature = inspect.signature(original)
    if "chunk_size" in signature.parameters:
        return partial(_call_with_even_chunks, original, signature)
    if original.__name__ == "torch_recurrent_gated_delta_rule":
        return partial(_delta_rule_step, original)
    if original.__name__ == "causal_conv1d_update":
        return partial(_convolution_step, original)
    return None


def _call_with_even_chunks(original: LayerFunction, signature: inspect.Signature, *args: Any, **kwargs: Any) -> Any:
    """Call `original` with the smallest `chunk_size` that is a multiple of 8 and does not add to the number of chunks.

    The size is never raised. This saves work, because a sequence is padded to whole chunks, and a chunk's work grows
    with the square of its size.
    """
    call = signature.bind(*args, **kwargs)
    call.apply_defaults()
    states = call.args[0]
    if states.ndim == 4:  # The axes are rows, tokens, heads and features.
        num_tokens, chunk_size = states.shape[1], call.arguments["chunk_size"]
        num_chunks = math.ceil(num_tokens / chunk_size)
        call.arguments["chunk_size"] = min(chunk_size, math.ceil(num_tokens / (8 * num_chunks)) * 8)
    return original(*call.args, **call.kwargs)


def _delta_rule_step(original: LayerFunction, query: Tensor, key: Tensor, value: Tensor, **kwargs: Any) -> Any:
    """Compute the gated delta rule for one sampled token, and leave any other call to `original`.

    Return the output and the new state. The state is large, so `initial_state` is updated in place and read only by
    matrix products.
    """
    state = kwargs.get("initial_state")
    is_decoding = query.shape[1] == 1 and kwargs.get("output_final_state") and not query.requires_grad
    if not is_decoding or state is None or state.dtype != torch.float32 or not state.is_contiguous():
        return original(query, key, value, **kwargs)
    q, k, v = (states.flatten(0, 2)[:, None].float() for states in (query, key, value))
    if kwargs.get("use_qk_l2norm_in_kernel"):
        q, k = (states * (states.square().sum(-1, keepdim=True) + 1e-6).rsqrt() for states in (q, k))
    log_decay, beta = (kwargs[name].reshape(-1, 1, 1).float() for name in ("g", "beta"))
    memory = state.flatten(0, 1).mul_(log_decay.exp())
    memory.addcmul_(k.mT, (v - k @ memory) * beta)
    output = (q * query.shape[-1] ** -0.5) @ memory
    return output.view(value.shape).to(query.dtype), state


def _convolution_step(
    original: LayerFunction,
    new_RCT: Tensor,
    state_RCW: Tensor,
    weight_CW: Tensor,
    bias: Tensor | None = None,
    activation: str | None = None,
) -> Tensor:
    """Compute the causal convolution for one sampled token, and leave any other call to `original`.

    The token is shifted into `state_RCW` in place. For one token, setting up `conv1d` costs more than its few products
    do. C is channels, and W the kernel's width.
    """
    if new_RCT.shape[-1] != 1 or new_RCT.requires_grad or state_RCW.shape[-1] != weight_CW.shape[-1]:
        return original(new_RCT, state_RCW, weight_CW, bias, activation)
    # All channels are shifted left in one roll. That spoils each channel's last entry, which the new token replaces.
    state_RCW.copy_(state_RCW.flatten(1).roll(-1, 1).view_as(state_RCW))
    state_RCW[..., -1:] = new_RCT
    first, *others = (state_RCW.float() * weight_CW.float()).unbind(-1)
    if bias is not None:
        first = first + bias
    output = sum(others, start=first).to(weight_CW.dtype)[..., None]
    if activation is not None:
        output = ACT2FN[activation](output)
    return output.to(new_RCT.dtype)
