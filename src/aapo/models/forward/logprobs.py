"""Computes the log-probabilities of completions, by the fast path (packed.py) or the plain path (padded.py).

There is one value for each completion token that is not masked, in order. On a device that needs few tensor shapes,
padding follows those values.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from transformers import PreTrainedModel

from aapo.kernels.attention.transformers_hook import run_backbone
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.lm_head import ChunkedLMHeadLoss, ChunkLoss, target_logprobs
from aapo.models.forward.packed import PackedBatch, PromptGroup, padded_tensor
from aapo.models.forward.padded import forward_groups


@torch.no_grad()
def completion_logprobs(
    model: PreTrainedModel, capabilities: Capabilities, groups: Sequence[PromptGroup], temperature: float
) -> Tensor:
    """Return the log-probabilities of the groups' completion tokens as one flat tensor, without a gradient.

    Masked tokens are left out. On a device that needs few tensor shapes, such as MPS, padding follows the real values.
    """
    outputs, targets = _forward_unmasked(model, capabilities, groups)
    return _logprobs_from_outputs(model, capabilities, outputs, targets, temperature)


def completion_loss(
    model: PreTrainedModel,
    capabilities: Capabilities,
    groups: Sequence[PromptGroup],
    temperature: float,
    chunk_loss: ChunkLoss,
    preview: Callable[[Tensor], None] | None = None,
) -> Tensor:
    """Return the sum of `chunk_loss` over the log-probabilities of the completion tokens, ready for a backward pass.

    Masked tokens are left out. `chunk_loss(logprobs, rows)` may get only a few tokens at a time, and the slice `rows`
    says which. If `preview` is given, it first gets all the log-probabilities, with no gradient.
    """
    outputs, targets = _forward_unmasked(model, capabilities, groups)
    if preview:
        preview(_logprobs_from_outputs(model, capabilities, outputs.detach(), targets, temperature))
    if capabilities.logit_transform is None:
        return chunk_loss(_selective_log_softmax(outputs, targets, temperature), slice(None))
    lm_head = model.get_output_embeddings()
    hidden = outputs.to(lm_head.weight.dtype)
    return ChunkedLMHeadLoss.apply(
        hidden, lm_head.weight, lm_head.bias, capabilities.logit_transform, targets, temperature, chunk_loss
    )


def _forward_unmasked(
    model: PreTrainedModel, capabilities: Capabilities, groups: Sequence[PromptGroup]
) -> tuple[Tensor, Tensor]:
    """Run the model, and return its outputs and the target tokens for the completion tokens that are not masked.

    This is the result of `_forward_all`, with those rows left out. Either every group must have masks, or none.
    """
    outputs, targets = _forward_all(model, capabilities, groups)
    if not any(group.masks for group in groups):
        return outputs, targets
    flat_mask = (bit for group in groups for mask in group.masks for bit in mask)
    kept = padded_tensor([index for index, bit in enumerate(flat_mask) if bit], outputs.device)
    return outputs.index_select(0, kept), targets.index_select(0, kept)


def _forward_all(
    model: PreTrainedModel, capabilities: Capabilities, groups: Sequence[PromptGroup]
) -> tuple[Tensor, Tensor]:
    """Run the model, and return two flat tensors: the output that predicts each completion token, and those tokens.

    The outputs are hidden states, or logits if it is not known how the model computes its logits.
    """
    device = model.get_input_embeddings().weight.device
    if capabilities.uses_packing:
        batch = PackedBatch(groups, device, capabilities.flash_layers)
        hidden = run_backbone(model, batch.tokens, batch.positions, batch)
        return hidden.index_select(0, batch.logit_indices), batch.targets
    completions = [completion for group in groups for completion in group.completions]
    # This is the width of a padded batch in which prompts are shared.
    width = max(len(group.prompt) for group in groups) + max(2, *(len(completion) - 1 for completion in completions))
    share_prompts = (
        capabilities.shares_prompts and len(completions) > len(groups) and not capabilities.exceeds_rope_switch(width)
    )
    outputs = forward_groups(
        model, groups, device, "hidden" if capabilities.logit_transform else "logits", share_prompts
    )
    return outputs, padded_tensor([token for completion in completions for token in completion], device)


def _logprobs_from_outputs(
    model: PreTrainedModel, capabilities: Capabilities, outputs: Tensor, targets: Tensor, temperature: float
) -> Tensor:
    """Return the targets' log-probabilities, from the hidden states or logits that `_forward_all` gave."""
    if capabilities.logit_transform is None:
        return _selective_log_softmax(outputs, targets, temperature)
    return target_logprobs(outputs, model.get_output_embeddings(), capabilities.logit_transform, targets, temperature)


def _selective_log_softmax(logits_TV: Tensor, targets_T: Tensor, temperature: float) -> Tensor:
    """Return the log-probability of each target token at this temperature, in float32."""
    return (logits_TV.float() / temperature).log_softmax(-1).gather(-1, targets_T[:, None])[:, 0]
