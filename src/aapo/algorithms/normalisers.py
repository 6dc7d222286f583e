"""What each token's loss is multiplied by.

The weights come from the whole step, before it is split, so the losses of micro-batches and ranks can be summed.
"""

import torch
from torch import Tensor

from aapo.algorithms.presets import Normaliser


def token_weights(lengths_PG: Tensor, normaliser: Normaliser, max_length: int) -> Tensor:
    """Return, for each completion, the factor by which the normaliser multiplies the loss of each of its tokens.

    The result is [P, G], for P prompts with G completions each. An empty completion gets 0. Only the normaliser
    "max_length" uses `max_length`, the limit on a completion's tokens.
    """
    lengths = lengths_PG.float()
    prompts, completions = len(lengths), lengths.numel()
    denominators: dict[Normaliser, Tensor | int] = {
        "group_tokens": prompts * lengths.sum(-1, keepdim=True),
        "completion_length": completions * lengths,
        "step_tokens": lengths.sum(),
        "max_length": completions * max_length,
    }
    return torch.where(lengths > 0, torch.ones_like(lengths) / denominators[normaliser], 0.0)
