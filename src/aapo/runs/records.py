"""What is logged about a step: its metrics, and a row for each rollout."""

import math
from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean
from typing import Any

from aapo.algorithms.estimators import Advantages
from aapo.rollouts.types import Rollout, RolloutBatch
from aapo.scores.sampled import mean_tool_use


def nanmean(values: Iterable[float]) -> float | None:
    """Return the mean of the values that are not NaN, or None if there are none."""
    known = [value for value in values if not math.isnan(value)]
    return fmean(known) if known else None


def nan_to_none(value: float) -> float | None:
    """Return None for NaN, which JSON cannot hold."""
    return None if math.isnan(value) else value


def rollout_metrics(batch: RolloutBatch, advantages: Advantages, reward_pool: Sequence[float]) -> dict[str, Any]:
    """Return a step's metrics about its rollouts. With the pooled margin, `reward_pool` stands in for the reference."""
    kept = [rollout for group in batch.groups for rollout in group.rollouts]
    reference = [rollout for group in batch.groups for rollout in group.reference]
    sampled = [rollout for group in batch.sampled_groups for rollout in group.rollouts]
    return {
        "reward": nanmean(rollout.reward for rollout in kept),
        "ref_reward": nanmean(reward_pool or [rollout.reward for rollout in reference]),
        **{f"rewards/{name}": nanmean(one.reward_parts[name] for one in kept) for name in kept[0].reward_parts},
        "zero_advantage_group": advantages.share_of_zeros(with_margin=False),
        "zero_advantage": advantages.share_of_zeros(with_margin=True),
        "mixed_groups": nanmean(group.is_mixed for group in batch.groups),
        "completion_length": nanmean(rollout.completion.length for rollout in kept),
        "truncated": nanmean(not rollout.completion.finished for rollout in kept),
        # The mean surprise at the sampled tokens estimates the entropy at no cost.
        "entropy": nanmean(-logprob for rollout in sampled for logprob in rollout.completion.logprobs),
        "sampled_prompts": len(batch.sampled_groups),
        "sampled_tokens": sum(rollout.completion.length for rollout in sampled),
        "skipped_prompts": batch.skipped,
        "reused_samples": sum(group.reused is not None for group in batch.groups),
        "reference_tokens": sum(rollout.completion.length for rollout in reference),
        "sampled_reward": nanmean(rollout.reward for rollout in sampled),
        "grader_timeouts": sum(rollout.verdict.timed_out for rollout in sampled + reference if rollout.verdict),
        **mean_tool_use([_tool_fields(rollout) for rollout in kept]),
    }


def rollout_rows(
    batch: RolloutBatch, advantages: Advantages, reward_pool: Sequence[float], is_paired: bool
) -> Iterator[dict[str, Any]]:
    """Yield the rows of a step's file in rollouts/, one for each rollout that the update learnt from."""
    estimated_PG, margin_PG = advantages.estimated_PG, advantages.margin_PG
    for number, group in enumerate(batch.groups):
        ref_rewards = [rollout.reward for rollout in group.reference]
        mean_ref_reward = nanmean(reward_pool or ref_rewards)
        for index, rollout in enumerate(group.trained):
            partner = group.reference[index] if index < len(group.reference) else None
            row = {
                "group": number,
                "row": group.problem.number,
                "question": group.question(rollout),
                "answer": group.problem.answer,
                "completion": rollout.text,
                "finished": rollout.completion.finished,
                "reward": nan_to_none(rollout.reward),
                "rewards": {name: nan_to_none(value) for name, value in rollout.reward_parts.items()},
                "ref_completion": partner.text if partner else None,
                "ref_reward": nan_to_none(ref_rewards[index]) if is_paired else mean_ref_reward,
                "ref_rewards": [nan_to_none(reward) for reward in ref_rewards],
                "group_advantage": estimated_PG[number, index].item(),
                "margin": margin_PG[number, index].item(),
                "advantage": (estimated_PG[number, index] + margin_PG[number, index]).item(),
                "prompt_ids": rollout.prompt_ids,
                "completion_ids": rollout.completion.ids,
            }
            if advantages.is_per_token:
                row["token_advantages"] = advantages.of_tokens(number, index)
            if rollout.conversation:
                row["completion_mask"] = rollout.completion.mask
            if rollout is group.reused:
                row["reused"] = True
            row |= _tool_fields(rollout)
            if partner and partner.conversation:
                row["ref_messages"] = partner.conversation.messages
            yield row


def evaluation_fields(rollout: Rollout) -> dict[str, Any]:
    """Return the fields that a held-out set and a benchmark both store for a rollout."""
    return {
        "completion": rollout.text,
        "correct": rollout.verdict.correct if rollout.verdict else None,
        "timed_out": bool(rollout.verdict and rollout.verdict.timed_out),
        "length": rollout.completion.length,
        "finished": rollout.completion.finished,
        **_tool_fields(rollout),
    }


def _tool_fields(rollout: Rollout) -> dict[str, Any]:
    """Return the transcript and the counts of a rollout's tool use, or nothing if the job has no tools."""
    conversation = rollout.conversation
    if not conversation:
        return {}
    return {
        "messages": conversation.messages,
        "turns": conversation.turns,
        "tool_calls": conversation.calls,
        "tool_failures": conversation.failures,
        "tool_reply_truncated": conversation.is_cut_off_by_reply,
    }
