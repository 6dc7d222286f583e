"""Leaner forms of transformers' torch code for recurrent layers, for where the field's kernels do not run."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from transformers.activations import ACT2FN

Function = Callable[..., Any]


def leaner_form(plain: Function) -> Function | None:
    signature = inspect.signature(plain)
    if "chunk_size" in signature.parameters:
        return partial(_in_even_chunks, plain, signature)
    step: dict[str, Function] = {
        "torch_recurrent_gated_delta_rule": _delta_rule_step,
        "causal_conv1d_update": _convolution_step,
    }
    return partial(step[plain.__name__], plain) if plain.__name__ in step else None


def _in_even_chunks(plain: Function, signature: inspect.Signature, *args: Any, **kwargs: Any) -> Any:
    """A sequence is padded to whole chunks, whose work grows with the square of their size."""
    given = signature.bind(*args, **kwargs)
    given.apply_defaults()
    if (states := given.args[0]).ndim == 4:  # rows, tokens, heads and features
        chunks = -(-states.shape[1] // given.arguments["chunk_size"])
        given.arguments["chunk_size"] = min(given.arguments["chunk_size"], -(-states.shape[1] // (8 * chunks)) * 8)
    return plain(*given.args, **given.kwargs)


def _delta_rule_step(plain: Function, query: Tensor, key: Tensor, value: Tensor, **given: Any) -> Any:
    """One token of the gated delta rule. The state is large, so it is changed in place and read by products."""
    state = given.get("initial_state")
    is_a_step = state is not None and query.shape[1] == 1 and given.get("output_final_state")
    if (
        state is None
        or not is_a_step
        or query.requires_grad
        or state.dtype != torch.float32
        or not state.is_contiguous()
    ):
        return plain(query, key, value, **given)
    read, write, wanted = (one.flatten(0, 2)[:, None].float() for one in (query, key, value))
    if given.get("use_qk_l2norm_in_kernel"):
        read, write = (one * (one.square().sum(-1, keepdim=True) + 1e-6).rsqrt() for one in (read, write))
    decay, rate = (given[name].reshape(-1, 1, 1).float() for name in ("g", "beta"))
    memory = state.flatten(0, 1).mul_(decay.exp())
    memory.addcmul_(write.mT, (wanted - write @ memory) * rate)
    return ((read * query.shape[-1] ** -0.5) @ memory).view(value.shape).to(query.dtype), state


def _convolution_step(
    plain: Function, new_RCT: Tensor, state_RCW: Tensor, weight_CW: Tensor, bias: Any = None, activation: Any = None
) -> Tensor:
    """For one token, a convolution's set-up costs more than its few products."""
    if new_RCT.shape[-1] != 1 or new_RCT.requires_grad or state_RCW.shape[-1] != weight_CW.shape[-1]:
        return plain(new_RCT, state_RCW, weight_CW, bias, activation)
    # Shifted as one run of memory, each channel's last place gets its neighbour's first, and is then overwritten.
    state_RCW.copy_(state_RCW.flatten(1).roll(-1, 1).view_as(state_RCW))
    state_RCW[..., -1:] = new_RCT
    taps = (state_RCW.float() * weight_CW.float()).unbind(-1)
    output = sum(taps[1:], taps[0] if bias is None else taps[0] + bias).to(weight_CW.dtype)[..., None]
    return (output if activation is None else ACT2FN[activation](output)).to(new_RCT.dtype)
