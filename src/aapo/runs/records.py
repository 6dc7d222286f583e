"""What is written down about a step: its metrics, and a row for each sample."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from torch import Tensor

from aapo.rewards.samples import Sample
from aapo.rollouts.types import RolloutBatch
from aapo.scores.sampled import tool_use


@dataclass(frozen=True)
class Advantages:
    within_group: Tensor
    margin: Tensor
    pool: Sequence[float] = ()  # the rewards that stand in for the reference's, if any do

    @property
    def total(self) -> Tensor:
        return self.within_group + self.margin


def mean(values: Iterable[float]) -> float | None:
    nan_to_none = [value for value in values if not math.isnan(value)]
    return fmean(nan_to_none) if nan_to_none else None


def nan_to_none(value: float) -> float | None:
    return None if math.isnan(value) else value


def rollout_metrics(rollouts: RolloutBatch, advantages: Advantages) -> dict[str, Any]:
    samples = [sample for group in rollouts.groups for sample in group.samples]
    reference = [sample for group in rollouts.groups for sample in group.reference]
    drawn = [sample for group in rollouts.drawn for sample in group.samples]
    return {
        "reward": mean(sample.reward for sample in samples),
        "ref_reward": mean(advantages.pool or [sample.reward for sample in reference]),
        **{f"rewards/{name}": mean(sample.parts[name] for sample in samples) for name in samples[0].parts},
        "zero_advantage_group": (advantages.within_group == 0).double().mean().item(),
        "zero_advantage": (advantages.total == 0).double().mean().item(),
        "mixed_groups": mean(group.is_mixed for group in rollouts.groups),
        "completion_length": mean(sample.completion.length for sample in samples),
        "truncated": mean(not sample.completion.finished for sample in samples),
        # The mean surprise at the sampled tokens estimates the entropy at no cost.
        "entropy": mean(-logprob for sample in drawn for logprob in sample.completion.logprobs),
        "sampled_prompts": len(rollouts.drawn),
        "sampled_tokens": sum(sample.completion.length for sample in drawn),
        "skipped_prompts": rollouts.skipped,
        "reused_samples": sum(group.reused is not None for group in rollouts.groups),
        "reference_tokens": sum(sample.completion.length for sample in reference),
        "sampled_reward": mean(sample.reward for sample in drawn),
        "grader_timeouts": sum(sample.verdict.timed_out for sample in drawn + reference if sample.verdict),
        **tool_use([_of_tools(sample) for sample in samples]),
    }


def rollout_rows(rollouts: RolloutBatch, advantages: Advantages, paired: bool) -> Iterator[dict[str, Any]]:
    for number, group in enumerate(rollouts.groups):
        ref_rewards = [sample.reward for sample in group.reference]
        mean_of_reference = mean(advantages.pool or ref_rewards)
        for index, sample in enumerate(group.trained):
            partner = group.reference[index] if index < len(group.reference) else None
            yield {
                "group": number,
                "row": group.problem.number,
                "question": group.question(sample),
                "answer": group.problem.answer,
                "completion": sample.text,
                "finished": sample.completion.finished,
                "reward": nan_to_none(sample.reward),
                "rewards": {name: nan_to_none(value) for name, value in sample.parts.items()},
                "ref_completion": partner.text if partner else None,
                "ref_reward": nan_to_none(ref_rewards[index]) if paired else mean_of_reference,
                "ref_rewards": list(map(nan_to_none, ref_rewards)),
                "group_advantage": advantages.within_group[number, index].item(),
                "margin": advantages.margin[number, index].item(),
                "advantage": advantages.total[number, index].item(),
                "prompt_ids": sample.prompt_ids,
                "completion_ids": sample.completion.ids,
                **({"completion_mask": sample.completion.mask} if sample.conversation else {}),
                **({"reused": True} if sample is group.reused else {}),
                **_of_tools(sample),
                **({"ref_messages": _of_tools(partner)["messages"]} if partner and partner.conversation else {}),
            }


def evaluation_fields(sample: Sample) -> dict[str, Any]:
    """What a held-out set and a benchmark both keep of a sample."""
    return {
        "completion": sample.text,
        "correct": sample.verdict.correct if sample.verdict else None,
        "timed_out": bool(sample.verdict and sample.verdict.timed_out),
        "length": sample.completion.length,
        "finished": sample.completion.finished,
        **_of_tools(sample),
    }


def _of_tools(sample: Sample) -> dict[str, Any]:
    if not (talk := sample.conversation):
        return {}
    return {
        "messages": talk.messages,
        "turns": talk.turns,
        "tool_calls": talk.calls,
        "tool_failures": talk.failures,
        "tool_reply_truncated": talk.is_cut_off_by_reply,
    }
