"""Telling apart what reward functions logged and what aapo logs itself. Both are stored in the same rows."""

from collections.abc import Iterable
from typing import Any

_OWN_METRICS = {
    *("step", "loss", "grad_norm", "learning_rate", "trained_tokens", "logprob_gap", "kl", "clip_ratio", "loss_scale"),
    *("reward", "ref_reward", "zero_advantage_group", "zero_advantage", "mixed_groups", "entropy"),
    *("completion_length", "truncated", "sampled_prompts", "sampled_tokens", "sampled_reward", "reference_tokens"),
    *("skipped_prompts", "reused_samples", "grader_timeouts"),
    *("turns", "tool_calls", "tool_failures", "tool_reply_truncated", "agent_failures"),
    *("staleness", "masked_ratio", "trainer_idle_share", "sampler_idle_share", "teacher_kl", "hint_tokens"),
    *("step_seconds", "sampling_seconds", "reference_seconds", "reward_seconds", "update_seconds"),
}
_OWN_COLUMNS = {
    *("group", "row", "dataset", "question", "answer", "completion", "finished", "reused", "reward", "rewards"),
    *("ref_completion", "ref_reward", "ref_rewards", "group_advantage", "margin", "advantage", "token_advantages"),
    *(
        "prompt_ids",
        "completion_ids",
        "completion_mask",
        "more_sequences",
        "agent_error",
        "teacher_advantage",
        "hint_tokens",
    ),
    *("messages", "ref_messages", "turns", "tool_calls", "tool_failures", "tool_reply_truncated"),
}


def logged_metric_names(metrics: Iterable[dict[str, Any]]) -> list[str]:
    """Return the names of the extra metrics that reward functions logged in these rows of metrics.jsonl."""
    names = dict.fromkeys(name for row in metrics for name in row)
    return [name for name in names if name not in _OWN_METRICS and not name.startswith(("rewards/", "datasets/"))]


def logged_columns(rollout: dict[str, Any]) -> dict[str, Any]:
    """Return the extra columns that reward functions logged for a stored rollout, except those that are None."""
    return {name: value for name, value in rollout.items() if name not in _OWN_COLUMNS and value is not None}
