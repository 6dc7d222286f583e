"""The loss and gradient by the model's own forward pass, a sample at a time, with none of our fast paths."""

from collections.abc import Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from aapo.devices.precision import in_float32
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.padded import CachedRows
from aapo.models.probe.fast_path import disable_fast_paths
from aapo.models.probe.layer_kernels import without_layer_kernels
from aapo.rollouts.types import TrainingExample

_DECODED_TOKENS = 64


@dataclass(frozen=True)
class Plain:
    logprobs: Tensor  # of every completion token, in order
    gradient: dict[str, Tensor]


def logprobs_of(model: Any, example: TrainingExample, temperature: float) -> Tensor:
    device, size = model.get_input_embeddings().weight.device, len(example.completion_ids)
    tokens = torch.tensor([*example.prompt_ids, *example.completion_ids]).to(device)
    logits = model(input_ids=tokens[None, :-1], use_cache=False).logits[0, -size:]
    return (logits.float() / temperature).log_softmax(-1).gather(-1, tokens[-size:, None])[:, 0]


@torch.no_grad()
def own_gap(model: Any, example: TrainingExample, temperature: float) -> float:
    """How far the model's own token-by-token decoding is from its own forward pass, in nats a token."""
    shortened = replace(example.rollout.completion, ids=example.completion_ids[:_DECODED_TOKENS])
    example = replace(example, rollout=replace(example.rollout, completion=shortened))
    whole = logprobs_of(model, example, temperature)
    rows = CachedRows(model, whole.device, "last logits")
    logits = [rows.begin([example.prompt_ids])]
    logits += [rows.feed(torch.tensor([[token]]).to(whole.device)) for token in example.completion_ids[:-1]]
    logprobs = (torch.cat(logits)[:, -1].float() / temperature).log_softmax(-1).cpu()
    return (logprobs[range(len(whole)), list(example.completion_ids)] - whole.cpu()).abs().mean().item()


def compute_plainly(
    model: Any,
    capabilities: Capabilities,
    examples: Sequence[TrainingExample],
    temperature: float,
    names: Collection[str],
    is_widened: bool,
    scale: float,
) -> Plain:
    """`model` is a copy, whose fast paths this turns off. The gradient is that of the weights in `names`.

    `scale` is the update's loss scale, without which float16 would round this gradient away.
    """
    disable_fast_paths(model, capabilities, keep_fused=not is_widened)  # to round as the update does, as far as it can
    weights = [model.get_parameter(name).requires_grad_() for name in names]
    sums, logprobs = [torch.zeros_like(weight, dtype=torch.float32) for weight in weights], []
    for example in examples:
        with without_layer_kernels(model), in_float32() if is_widened else nullcontext():
            values = logprobs_of(model, example, temperature)
        loss = -(values * values.new_tensor(example.advantages)).sum() * example.weight
        for total, part in zip(sums, torch.autograd.grad(loss * scale, weights, materialize_grads=True), strict=True):
            total.add_(part, alpha=1 / scale)
        logprobs.append(values.detach().cpu())
    return Plain(torch.cat(logprobs), {name: total.cpu() for name, total in zip(names, sums, strict=True)})


def relative_error(ours: dict[str, Tensor], plain: dict[str, Tensor]) -> float:
    def size(tensors: Any) -> float:
        return sum(tensor.double().square().sum().item() for tensor in tensors) ** 0.5

    return size(ours[name] - plain[name] for name in plain) / (size(plain.values()) or torch.nan)
