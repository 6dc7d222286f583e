"""Turning a step's rollouts into training examples: which have a gradient, and how much each token weighs."""

import math
from itertools import islice

import torch
from torch import Tensor

from aapo.algorithms.estimators import Advantages
from aapo.algorithms.normalisers import token_weights
from aapo.rollouts.types import Rollout, RolloutBatch, TrainingExample
from aapo.sampling.types import Completion
from aapo.training.loss import UpdateConfig


def training_examples(batch: RolloutBatch, advantages: Advantages, config: UpdateConfig) -> list[TrainingExample]:
    """Return the step's training examples: one for each sequence of each rollout, and one for each trained hint.

    Rollouts that would have no gradient are left out, but they still count in the denominators of the loss weights.
    """
    weights_PG = _loss_weights(batch, config)
    examples = []
    prompt_indices: dict[tuple[int, ...], int] = {}
    for number, group in enumerate(batch.groups):
        for index, rollout in enumerate(group.trained):
            weight, of_tokens = weights_PG[number, index].item(), advantages.of_tokens(number, index)
            if not weight or (config.algorithm.skips_zero_advantages and not any(of_tokens)):
                continue
            place = number * len(group.rollouts) + index
            mini_batch = place * config.steps_per_generation // weights_PG.numel()
            remaining = iter(of_tokens)
            for sequence in map(Rollout.with_hint_in_prompt, rollout.sequences):
                # An environment or an agent may give each sequence of a group a prompt of its own.
                prompt_index = prompt_indices.setdefault((number, *sequence.prompt_ids), len(prompt_indices))
                of_sequence = list(islice(remaining, sequence.completion.length))
                examples.append(TrainingExample(sequence, of_sequence, weight, prompt_index, mini_batch))
    return examples + (_hint_examples(batch, config, first_index=len(prompt_indices)) if config.hint_weight else [])


def _hint_examples(batch: RolloutBatch, config: UpdateConfig, first_index: int) -> list[TrainingExample]:
    """Return a supervised example for the hint of each group that has one, with prompt indices from `first_index`.

    Together, their loss is `hint_weight` times the mean cross-entropy of the hints' tokens.
    """
    firsts = [group.rollouts[0] for group in batch.groups]
    total_tokens = sum(rollout.hint_tokens for rollout in firsts)
    examples = []
    for number, rollout in enumerate(firsts):
        if count := rollout.hint_tokens:
            # No sampler drew these tokens, so their log-probabilities are NaN.
            hint = Rollout(rollout.prompt_ids, Completion(rollout.completion.ids[:count], [math.nan] * count, True))
            weight = config.hint_weight * config.steps_per_generation / total_tokens
            mini_batch = number * config.steps_per_generation // len(firsts)
            examples.append(
                TrainingExample(hint, [1.0] * count, weight, first_index + number, mini_batch, is_hint=True)
            )
    return examples


def _loss_weights(batch: RolloutBatch, config: UpdateConfig) -> Tensor:
    """Return, for each rollout, the factor by which the loss of each of its tokens is multiplied."""
    lengths_PG = batch.lengths_PG
    if config.mask_truncated_completions:
        finished_PG = torch.tensor([[one.completion.finished for one in group.trained] for group in batch.groups])
        lengths_PG = lengths_PG.where(finished_PG, 0)
    weights_PG = token_weights(lengths_PG, config.algorithm.normaliser, config.max_completion_length)
    weights_PG *= config.steps_per_generation  # Each mini-batch has only its share of the step's denominators.
    if config.rescale_by_mixed_groups:
        mixed_groups = sum(len(rewards[~rewards.isnan()].unique()) > 1 for rewards in batch.rewards_PG)
        weights_PG *= len(batch.groups) / mixed_groups if mixed_groups else 1
    return weights_PG
