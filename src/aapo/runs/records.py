"""What is logged about a step: its metrics, and a row for each rollout."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import fmean
from typing import Any

from aapo.algorithms.estimators import Advantages
from aapo.rollouts.types import Rollout, RolloutBatch
from aapo.scores.sampled import conversation_means
from aapo.utils.console import notice_once

# Only some jobs log these, but the report takes them to be ours wherever it finds them.
_OPTIONAL_NAMES = {
    *("dataset", "token_advantages", "completion_mask", "reused", "messages", "ref_messages"),
    *("turns", "tool_calls", "tool_failures", "tool_reply_truncated"),
    *("agent_error", "agent_failures", "more_sequences", "teacher_advantage", "teacher_kl", "hint_tokens"),
    *("staleness", "masked_ratio", "trainer_idle_share", "sampler_idle_share"),
    *("problem", "sample", "pass@1", "intervals", "differences", "unscored"),
}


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
    sequences = [sequence for rollout in sampled for sequence in rollout.sequences]
    return {
        "reward": nanmean(rollout.reward for rollout in kept),
        "ref_reward": nanmean(reward_pool or [rollout.reward for rollout in reference]),
        **{f"rewards/{name}": nanmean(one.reward_parts[name] for one in kept) for name in kept[0].reward_parts},
        "zero_advantage_group": advantages.share_of_zeros(with_margin=False),
        "zero_advantage": advantages.share_of_zeros(with_margin=True),
        "mixed_groups": nanmean(group.is_mixed for group in batch.groups),
        **_length_metrics(kept),
        # The mean surprise at the sampled tokens estimates the entropy at no cost.
        "entropy": nanmean(-logprob for sequence in sequences for logprob in sequence.completion.logprobs),
        "sampled_prompts": len(batch.sampled_groups),
        "sampled_tokens": sum(rollout.length for rollout in sampled),
        "skipped_prompts": batch.skipped,
        "reused_samples": sum(group.reused is not None for group in batch.groups),
        "reference_tokens": sum(rollout.length for rollout in reference),
        "sampled_reward": nanmean(rollout.reward for rollout in sampled),
        "grader_timeouts": sum(rollout.verdict.timed_out for rollout in sampled + reference if rollout.verdict),
        **conversation_means([_conversation_fields(rollout) for rollout in kept]),
        # Dynamic sampling discards the groups in which every rollout failed, so this counts those too.
        **({"agent_failures": nanmean(one.has_failed for one in sampled)} if sampled[0].agent_result else {}),
        **_dataset_metrics(batch),
    }


def hint_metrics(batch: RolloutBatch) -> dict[str, float | None]:
    """Return the mean length of a step's hints, counting 0 for a prompt without one."""
    return {"hint_tokens": fmean(group.rollouts[0].hint_tokens for group in batch.sampled_groups)}


def _length_metrics(rollouts: Sequence[Rollout]) -> dict[str, float | None]:
    """Return the mean length and the share that is cut off. A rollout whose agent failed has no tokens to count."""
    counted = [rollout for rollout in rollouts if not rollout.has_failed] or rollouts
    return {
        "completion_length": nanmean(rollout.length for rollout in counted),
        "truncated": nanmean(not rollout.completion.finished for rollout in counted),
    }


def _dataset_metrics(batch: RolloutBatch) -> dict[str, Any]:
    """Return the main metrics again for each named dataset that has prompts in this step."""
    metrics: dict[str, Any] = {}
    for name in sorted({group.problem.dataset for group in batch.groups} - {""}):
        groups = [group for group in batch.groups if group.problem.dataset == name]
        rollouts = [rollout for group in groups for rollout in group.rollouts]
        parts = {part: nanmean(one.reward_parts[part] for one in rollouts) for part in rollouts[0].reward_parts}
        of_dataset = {
            "prompts": len(groups),
            "reward": nanmean(rollout.reward for rollout in rollouts),
            "ref_reward": nanmean(rollout.reward for group in groups for rollout in group.reference),
            **{f"rewards/{part}": value for part, value in parts.items() if value is not None},
            "mixed_groups": nanmean(group.is_mixed for group in groups),
            **_length_metrics(rollouts),
        }
        metrics |= {f"datasets/{name}/{metric}": value for metric, value in of_dataset.items()}
    return metrics


def logged_metrics(rollouts: Iterable[Rollout]) -> dict[str, float]:
    """Return the mean of each metric that the rewards logged for these rollouts."""
    values = defaultdict(list)
    for rollout in rollouts:
        for name, value in rollout.logged_metrics:
            values[name].append(value)
    return {name: fmean(logged) for name, logged in values.items()}


def with_logged(own: dict[str, Any], logged: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of `own`, aapo's metrics or a rollout's row, with the values that the rewards logged added.

    A logged name that aapo also uses gets the prefix "logged/", and a notice says so once.
    """
    merged = dict(own)
    for name, value in logged.items():
        is_taken = name in own or name in _OPTIONAL_NAMES
        if is_taken:
            notice_once(f"aapo itself logs '{name}', so what a reward logs under that name is in 'logged/{name}'.")
        merged[f"logged/{name}" if is_taken else name] = value
    return merged


def rollout_rows(
    batch: RolloutBatch, advantages: Advantages, reward_pool: Sequence[float], is_paired: bool, has_hints: bool
) -> Iterator[dict[str, Any]]:
    """Yield the rows of a step's file in rollouts/, one for each rollout that the update learnt from.

    With `is_paired`, a row's `ref_reward` is that of its own reference rollout. Otherwise it is the mean of
    `reward_pool` or, if that is empty, of the group's reference rollouts.
    """
    estimated_PG, margin_PG, teacher_PG = advantages.estimated_PG, advantages.margin_PG, advantages.teacher_PG
    for number, group in enumerate(batch.groups):
        ref_rewards = [rollout.reward for rollout in group.reference]
        mean_ref_reward = nanmean(reward_pool or ref_rewards)
        for index, rollout in enumerate(group.trained):
            partner = group.reference[index] if index < len(group.reference) else None
            row: dict[str, Any] = {
                "group": number,
                "row": group.problem.number,
                "question": group.question(rollout),
                "answer": group.problem.answer,
                "completion": rollout.text,
                "finished": rollout.completion.finished,
                **reward_fields(rollout),
                "ref_completion": partner.text if partner else None,
                "ref_reward": nan_to_none(ref_rewards[index]) if is_paired else mean_ref_reward,
                "ref_rewards": [nan_to_none(reward) for reward in ref_rewards],
                "group_advantage": estimated_PG[number, index].item(),
                "margin": margin_PG[number, index].item(),
                "advantage": (estimated_PG[number, index] + margin_PG[number, index]).item(),
                "prompt_ids": rollout.prompt_ids,
                "completion_ids": rollout.completion.ids,
            }
            if group.problem.dataset:
                row["dataset"] = group.problem.dataset
            if teacher_PG is not None:
                row["teacher_advantage"] = teacher_PG[number, index].item()
                row["advantage"] += row["teacher_advantage"]
            if advantages.is_per_token:
                row["token_advantages"] = advantages.of_tokens(number, index)
            if has_hints:
                row |= {"hint_tokens": rollout.hint_tokens, "completion_mask": rollout.completion_mask}
            elif rollout.conversation or rollout.completion.mask:
                row["completion_mask"] = rollout.completion.mask
            if rollout.more_sequences:
                row["more_sequences"] = list(map(_token_fields, rollout.more_sequences))
            if rollout is group.reused:
                row["reused"] = True
            row |= _conversation_fields(rollout)
            if partner and partner.conversation:
                row["ref_messages"] = partner.conversation.messages
            yield with_logged(row, rollout.logged_columns)


def reward_fields(rollout: Rollout) -> dict[str, Any]:
    """Return a rollout's total reward and its unweighted parts, as they are stored."""
    parts = {name: nan_to_none(value) for name, value in rollout.reward_parts.items()}
    return {"reward": nan_to_none(rollout.reward), "rewards": parts}


def evaluation_fields(rollout: Rollout) -> dict[str, Any]:
    """Return the fields that a held-out set and a benchmark both store for a rollout."""
    return {
        "completion": rollout.text,
        "correct": rollout.verdict.correct if rollout.verdict else None,
        "timed_out": bool(rollout.verdict and rollout.verdict.timed_out),
        "length": rollout.length,
        "finished": rollout.completion.finished,
        **_conversation_fields(rollout),
    }


def _token_fields(sequence: Rollout) -> dict[str, Any]:
    """Return a sequence's prompt ids, completion ids and completion mask, as they are stored in rollouts/."""
    completion = sequence.completion
    return {"prompt_ids": sequence.prompt_ids, "completion_ids": completion.ids, "completion_mask": completion.mask}


def _conversation_fields(rollout: Rollout) -> dict[str, Any]:
    """Return a rollout's transcript and its counts, or an empty dict if the job has neither tools nor an agent."""
    conversation, result = rollout.conversation, rollout.agent_result
    if not conversation:
        return {}
    fields: dict[str, Any] = {"messages": conversation.messages, "turns": conversation.turns}
    calls = {"tool_calls": conversation.calls, "tool_failures": conversation.failures}
    if result:
        return fields | (calls if result.has_tools else {}) | {"agent_error": result.error}
    return fields | calls | {"tool_reply_truncated": conversation.is_cut_off_by_reply}
