"""Each prompt's latest success, kept for a later group of it that has none."""

import base64
import json
import math
import zlib
from collections.abc import Sequence
from dataclasses import replace

from aapo.rewards.samples import Conversation, Sample
from aapo.rollouts.types import RolloutBatch, RolloutGroup
from aapo.sampling.types import Completion

Successes = dict[str, str]  # by row. Packed as text, since there may be a long one for every row of the data


def remember(successes: Successes, groups: Sequence[RolloutGroup]) -> Successes:
    """Of a group's successes, the one with the highest reward."""
    kept = dict(successes)
    for group in groups:
        if found := [one for one in group.successes if not math.isnan(one.reward)]:
            kept[str(group.problem.number)] = _pack(max(found, key=lambda one: one.reward))
    return kept


def reuse(successes: Successes, rollouts: RolloutBatch) -> RolloutBatch:
    def helped(group: RolloutGroup) -> RolloutGroup:
        packed = successes.get(str(group.problem.number))
        if not packed or group.successes:
            return group
        earlier = _unpack(packed)
        # An environment may have put another question this time.
        return replace(group, reused=earlier) if earlier.prompt_ids == group.samples[-1].prompt_ids else group

    return replace(rollouts, groups=list(map(helped, rollouts.groups)))


def _pack(sample: Sample) -> str:
    fields = {
        **vars(sample),
        "completion": {**vars(sample.completion), "logprobs": []},
        "conversation": sample.conversation and vars(sample.conversation),
        "verdict": None,
    }
    return base64.b64encode(zlib.compress(json.dumps(fields, default=str).encode())).decode()


def _unpack(packed: str) -> Sample:
    fields = json.loads(zlib.decompress(base64.b64decode(packed)))
    completion, conversation = Completion(**fields.pop("completion")), fields.pop("conversation")
    return Sample(**fields, completion=completion, conversation=conversation and Conversation(**conversation))
