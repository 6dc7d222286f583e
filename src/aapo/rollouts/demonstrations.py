"""The batches of supervised training, whose rollouts are the data's own completions."""

import math

from aapo.data.problems import Problem
from aapo.errors import AapoError
from aapo.prompts.codec import PromptCodec
from aapo.prompts.solutions import Demonstration, encode_demonstrations
from aapo.rollouts.order import Order
from aapo.rollouts.types import Rollout, RolloutBatch, RolloutGroup
from aapo.sampling.types import Completion


def demonstration_batch(order: Order, codec: PromptCodec, positions: range) -> RolloutBatch:
    """Return a batch for supervised training, with a group for each of these positions in the data order.

    A group's only rollout is the row's own completion, which has no reward.
    """
    groups = []
    for problem in map(order.problem_at, positions):
        first, *others = encode_demonstrations(codec, problem)
        text = "".join(codec.decode(one.completion_ids) for one in (first, *others))
        more_sequences = [Rollout(one.prompt_ids, _as_completion(one)) for one in others]
        rollout = Rollout(first.prompt_ids, _as_completion(first), more_sequences=more_sequences, text=text)
        groups.append(RolloutGroup(problem, [rollout]))
    return RolloutBatch(groups, groups, list(positions))


def check_demonstration(codec: PromptCodec, max_completion_length: int, problem: Problem) -> None:
    """Raise, with the reason for leaving the row out, if its completion cannot be encoded or is too long."""
    sequences = encode_demonstrations(codec, problem)
    longest = max(len(one.prompt_ids) + len(one.completion_ids) for one in sequences)
    if longest - len(sequences[0].prompt_ids) > max_completion_length:
        raise AapoError(f"the completion has over {max_completion_length} tokens (raise max_completion_length)")


def _as_completion(sequence: Demonstration) -> Completion:
    """Return a demonstration as a `Completion`. No sampler drew its tokens, so their log-probabilities are NaN."""
    return Completion(sequence.completion_ids, [math.nan] * sum(sequence.mask), finished=True, mask=sequence.mask)
