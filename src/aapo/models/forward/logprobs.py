"""Log-probabilities of completions, by the fast path or the plain one.

There is a value for each completion token that is not masked, in order. On a device that needs few shapes, padding
follows them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from aapo.kernels.attention.interface import run_backbone
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.lm_head import HeadLoss, RowLoss, target_logprobs
from aapo.models.forward.packed import PackedBatch, PromptGroup, padded_tensor
from aapo.models.forward.padded import predicting


@torch.no_grad()
def completion_logprobs(
    model: Any, capabilities: Capabilities, trees: Sequence[PromptGroup], temperature: float
) -> Tensor:
    return _logprobs(model, capabilities, *_predictions(model, capabilities, trees), temperature)


def completion_loss(
    model: Any,
    capabilities: Capabilities,
    trees: Sequence[PromptGroup],
    temperature: float,
    row_loss: RowLoss,
    preview: Callable[[Tensor], None] | None = None,
) -> Tensor:
    """`row_loss` may get a few rows at a time. One that needs them all first gets them through `preview`."""
    rule, (states, targets) = capabilities.rule, _predictions(model, capabilities, trees)
    if preview:
        preview(_logprobs(model, capabilities, states.detach(), targets, temperature))
    if rule is None:
        return row_loss(_of_targets(states, targets, temperature), slice(None))
    head = model.get_output_embeddings()
    return HeadLoss.apply(states.to(head.weight.dtype), head.weight, head.bias, rule, targets, temperature, row_loss)


def _logprobs(model: Any, capabilities: Capabilities, states: Tensor, targets: Tensor, temperature: float) -> Tensor:
    if (rule := capabilities.rule) is None:
        return _of_targets(states, targets, temperature)
    return target_logprobs(states, model.get_output_embeddings(), rule, targets, temperature)


def _predictions(model: Any, capabilities: Capabilities, trees: Sequence[PromptGroup]) -> tuple[Tensor, Tensor]:
    """The hidden states that predict the targets; or their logits, if the rule for those is unknown."""
    states, targets = _every_prediction(model, capabilities, trees)
    if not any(tree.masks for tree in trees):
        return states, targets
    marks = (mark for tree in trees for mask in tree.masks for mark in mask)
    kept = padded_tensor([place for place, mark in enumerate(marks) if mark], states.device)
    return states.index_select(0, kept), targets.index_select(0, kept)


def _every_prediction(model: Any, capabilities: Capabilities, trees: Sequence[PromptGroup]) -> tuple[Tensor, Tensor]:
    device = model.get_input_embeddings().weight.device
    if capabilities.is_fast:
        pack = PackedBatch(trees, device, capabilities.flash_layers)
        return run_backbone(model, pack.tokens, pack.positions, pack).index_select(0, pack.predictors), pack.targets
    completions = [completion for tree in trees for completion in tree.completions]
    padded = max(len(tree.prompt) for tree in trees) + max(2, *(len(one) - 1 for one in completions))
    share = capabilities.shares_prompts and len(completions) > len(trees) and not capabilities.is_long(padded)
    states = predicting(model, trees, device, "hidden" if capabilities.rule else "logits", share)
    return states, padded_tensor([token for completion in completions for token in completion], device)


def _of_targets(logits_TV: Tensor, targets_T: Tensor, temperature: float) -> Tensor:
    return (logits_TV.float() / temperature).log_softmax(-1).gather(-1, targets_T[:, None])[:, 0]
