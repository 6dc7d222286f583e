"""`reuse_successes`: keeping each prompt's latest success, for a later group of that prompt that has none."""

import base64
import json
import math
import zlib
from collections.abc import Sequence
from dataclasses import replace

from aapo.rollouts.types import Conversation, Rollout, RolloutBatch, RolloutGroup
from aapo.sampling.types import Completion

# This maps a problem's key to its rollout, which is compressed, since every row of the data may have a long one.
Successes = dict[str, str]


def with_new_successes(successes: Successes, groups: Sequence[RolloutGroup]) -> Successes:
    """Return a copy of `successes`, updated with the best-rewarded success of each group that has one."""
    updated = dict(successes)
    for group in groups:
        rewarded = [rollout for rollout in group.successes if not math.isnan(rollout.reward)]
        if rewarded:
            updated[str(group.problem.key)] = _serialise(max(rewarded, key=lambda rollout: rollout.reward))
    return updated


def reuse_successes(successes: Successes, batch: RolloutBatch) -> RolloutBatch:
    """Return the batch with `reused` set to the problem's stored success, if any, in each group that has no success.

    A stored success is used only if its prompt has the same tokens. It replaces the group's last rollout in the update.
    """

    def with_success(group: RolloutGroup) -> RolloutGroup:
        stored = successes.get(str(group.problem.key))
        if not stored or group.successes:
            return group
        earlier = _deserialise(stored)
        # An environment may have asked another question this time.
        return replace(group, reused=earlier) if earlier.prompt_ids == group.rollouts[-1].prompt_ids else group

    return replace(batch, groups=[with_success(group) for group in batch.groups])


def _serialise(rollout: Rollout) -> str:
    """Return the rollout as compressed text, without its log-probabilities, its verdict or what the rewards logged.

    These keys are part of the checkpoint's format.
    """
    fields: dict[str, object] = {
        "prompt_ids": rollout.prompt_ids,
        "completion": {**vars(rollout.completion), "logprobs": []},
        "text": rollout.text,
        "verdict": None,
        "parts": rollout.reward_parts,
        "reward": rollout.reward,
        "outcome": rollout.outcome,
        "conversation": rollout.conversation and vars(rollout.conversation),
    }
    if rollout.hint_tokens:
        fields["hint_tokens"] = rollout.hint_tokens
    if rollout.more_sequences:
        fields["more_sequences"] = list(map(_serialise, rollout.more_sequences))
    return base64.b64encode(zlib.compress(json.dumps(fields, default=str).encode())).decode()


def _deserialise(stored: str) -> Rollout:
    """Return a stored rollout. Its log-probabilities are NaN, because earlier weights sampled it."""
    fields = json.loads(zlib.decompress(base64.b64decode(stored)))
    completion = Completion(**fields["completion"])
    return Rollout(
        prompt_ids=fields["prompt_ids"],
        completion=replace(completion, logprobs=[math.nan] * completion.length),
        conversation=fields["conversation"] and Conversation(**fields["conversation"]),
        more_sequences=list(map(_deserialise, fields.get("more_sequences", ()))),
        hint_tokens=fields.get("hint_tokens", 0),
        text=fields["text"],
        reward_parts=fields["parts"],
        reward=fields["reward"],
        outcome=fields["outcome"],
    )
