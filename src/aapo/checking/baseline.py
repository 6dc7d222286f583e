"""The baseline of the check: log-probabilities and gradients from the model's own forward pass, with no fast path."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from transformers import PreTrainedModel

from aapo.devices.precision import in_float32
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.padded import CachedBatch
from aapo.models.probe.fast_path import disable_fast_paths
from aapo.models.probe.layer_kernels import without_layer_kernels
from aapo.rollouts.types import TrainingExample

_MAX_DECODED_TOKENS = 64


@dataclass(frozen=True)
class Baseline:
    """What the model's own forward and backward passes give for a step's examples."""

    logprobs: Tensor  # These are of every completion token, in order.
    gradient: dict[str, Tensor]


def compute_baseline(
    model: PreTrainedModel,
    capabilities: Capabilities,
    examples: Sequence[TrainingExample],
    temperature: float,
    weight_names: Collection[str],
    loss_scale: float,
    use_float32: bool,
) -> Baseline:
    """Compute the log-probabilities, and the policy-gradient loss's gradient for the named weights, example by example.

    This turns off the fast paths of `model`, so pass a copy. Pass the update's `loss_scale`, without which float16
    would round the gradient away. The gradient that is returned is not scaled.
    """
    # In 16 bits the fused operations stay on, so that the baseline rounds as nearly like the update as it can.
    disable_fast_paths(model, capabilities, keep_fused=not use_float32)
    weights = [model.get_parameter(name).requires_grad_() for name in weight_names]
    totals = [torch.zeros_like(weight, dtype=torch.float32) for weight in weights]
    all_logprobs = []
    for example in examples:
        with without_layer_kernels(model), in_float32() if use_float32 else nullcontext():
            logprobs = forward_logprobs(model, example, temperature)
        loss = -(logprobs * logprobs.new_tensor(example.advantages)).sum() * example.weight
        gradients = torch.autograd.grad(loss * loss_scale, weights, materialize_grads=True)
        for total, gradient in zip(totals, gradients, strict=True):
            total.add_(gradient, alpha=1 / loss_scale)
        all_logprobs.append(logprobs.detach().cpu())
    gradient_by_name = {name: total.cpu() for name, total in zip(weight_names, totals, strict=True)}
    return Baseline(torch.cat(all_logprobs), gradient_by_name)


def forward_logprobs(model: PreTrainedModel, example: TrainingExample, temperature: float) -> Tensor:
    """Return the log-probability of each completion token, from one ordinary forward pass."""
    device = model.get_input_embeddings().weight.device
    length = len(example.completion_ids)
    tokens = torch.tensor([*example.prompt_ids, *example.completion_ids]).to(device)
    logits = model(input_ids=tokens[None, :-1], use_cache=False).logits[0, -length:]
    return (logits.float() / temperature).log_softmax(-1).gather(-1, tokens[-length:, None])[:, 0]


@torch.no_grad()
def decoding_gap(model: PreTrainedModel, example: TrainingExample, temperature: float) -> float:
    """Return the mean absolute gap between the log-probabilities from cached decoding and from one forward pass.

    Both come from the model's own code, on the start of the example's completion. The gap is in nats per token.
    """
    shortened = replace(example.rollout.completion, ids=example.completion_ids[:_MAX_DECODED_TOKENS])
    example = replace(example, rollout=replace(example.rollout, completion=shortened))
    expected = forward_logprobs(model, example, temperature)
    decoder = CachedBatch(model, expected.device, "last logits")
    logits = [decoder.prefill([example.prompt_ids])]
    logits += [decoder.feed(torch.tensor([[token]]).to(expected.device)) for token in example.completion_ids[:-1]]
    logprobs = (torch.cat(logits)[:, -1].float() / temperature).log_softmax(-1).cpu()
    return mean_absolute_error(logprobs[range(len(expected)), list(example.completion_ids)], expected.cpu())


def mean_absolute_error(actual: Tensor, expected: Tensor) -> float:
    return (actual - expected).abs().mean().item()


def relative_error(actual: dict[str, Tensor], expected: dict[str, Tensor]) -> float:
    """Return the norm of `actual - expected` divided by the norm of `expected`, or NaN if the latter is 0.

    Each is a gradient by the names of its weights, and its norm is taken over all of its tensors together.
    """

    def norm(tensors: Iterable[Tensor]) -> float:
        return sum(tensor.double().square().sum().item() for tensor in tensors) ** 0.5

    return norm(actual[name] - expected[name] for name in expected) / (norm(expected.values()) or torch.nan)
