"""Measures what the unmodified model computes, which every fast path is then compared with."""

import math
from contextlib import nullcontext, suppress
from typing import NamedTuple

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from aapo.errors import AapoError
from aapo.kernels.self_test import require_close
from aapo.models.forward.packed import PromptGroup
from aapo.models.forward.padded import forward_groups, run_model
from aapo.models.forward.softmax import LogitTransform

# The self-tests run the model on these tokens.
PROBE_GROUPS = [PromptGroup([5, 9, 3, 7, 6], [[4, 8, 6, 10], [10, 3, 11, 4]]), PromptGroup([8, 4], [[7, 5, 9, 3]])]
PROBE_SAMPLES = [(group.prompt, completion) for group in PROBE_GROUPS for completion in group.completions]
PROBE_COMPLETION_LENGTH = 4
PROBE_VOCAB_SIZE = 12  # Every token id above is lower than this.


class Baseline(NamedTuple):
    """The outputs that predict each completion token of `PROBE_GROUPS`, when one sequence is run at a time."""

    logits: Tensor
    hidden: Tensor | None  # This is the LM head's input, if the head gets one for each token.


def measure_baseline(model: PreTrainedModel) -> Baseline:
    """Return the model's logits and hidden states for `PROBE_GROUPS`, computed one sequence at a time.

    Raise `AapoError` if a position has no finite logit, or if running the sequences as one batch changes the logits.
    """
    of_samples = [_run_alone(model, [*prompt, *completion[:-1]]) for prompt, completion in PROBE_SAMPLES]
    logits = torch.cat([one.logits for one in of_samples])
    if not logits.isfinite().any(-1).all():
        raise AapoError("The model's output is not finite. Check its weights.")
    batched = forward_groups(model, PROBE_GROUPS, model.device, "logits", share_prompts=False)[: len(logits)]
    try:
        require_close(zero_banned_logits(batched), zero_banned_logits(logits), "its output", 0.01)
    except NotImplementedError:
        raise AapoError(
            f"What {type(model).__name__} predicts depends on the other sequences of a batch. Choose another model."
        ) from None
    hidden = [one.hidden for one in of_samples if one.hidden is not None]
    return Baseline(logits, torch.cat(hidden) if hidden else None)


def _run_alone(model: PreTrainedModel, tokens: list[int]) -> Baseline:
    """Run the model on one sequence, and return its outputs at the last `PROBE_COMPLETION_LENGTH` positions."""
    lm_head, head_inputs = model.get_output_embeddings(), list[Tensor]()
    with lm_head.register_forward_pre_hook(lambda _, args: head_inputs.extend(args[:1])) if lm_head else nullcontext():
        logits, _ = run_model(model, torch.tensor([tokens], device=model.device), "logits")
    has_hidden = bool(head_inputs) and head_inputs[-1].shape[:-1] == logits.shape[:-1]
    last = 0, slice(-PROBE_COMPLETION_LENGTH, None)
    return Baseline(logits[last], head_inputs[-1][last] if has_hidden else None)


def zero_banned_logits(logits: Tensor) -> Tensor:
    """Return the logits in float32, with 0 in place of each one that is -1e30 or less, so that they can be compared.

    Some models ban a token by giving it the lowest possible logit, which would swamp every real difference.
    """
    return logits.float().where(logits > -1e30, 0.0)


def measure_logit_transform(model: PreTrainedModel) -> LogitTransform | None:
    """Return the scale and soft cap that the model applies to its LM head's output, or None if it does anything else.

    The head's output is replaced by chosen values, because real logits may be too small to show a soft cap.
    """
    lm_head = model.get_output_embeddings()
    if type(lm_head) is not nn.Linear or lm_head.out_features < 3:
        return None
    # The tiny value shows the scale, the huge one shows the cap, and the rest confirm both.
    tiny, huge = 2.0**-10, 2.0**40
    raw = torch.linspace(-100, 100, lm_head.out_features, device=model.device)
    raw[:2] = torch.tensor([tiny, huge])
    with (
        suppress(RuntimeError, ValueError, IndexError),
        lm_head.register_forward_hook(lambda *_: raw.clone()[None, None]),
    ):
        logits = model(input_ids=torch.tensor([[5]], device=model.device), use_cache=False).logits.float().flatten()
        tiny_logit, huge_logit = logits[:2].tolist()
        scale = tiny_logit / tiny
        if scale <= 0 or huge_logit <= 0:
            return None
        softcap = None if math.isclose(huge_logit, scale * huge, rel_tol=1e-3) else huge_logit
        transform = LogitTransform(scale, softcap)
        if torch.allclose(logits, transform.apply_(raw.clone()), rtol=1e-4, atol=1e-4):
            return transform
    return None
