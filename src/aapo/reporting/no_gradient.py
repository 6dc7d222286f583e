"""Working out from a run's metrics why its rewards give no gradient, and what to try."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

MetricRows = Sequence[Mapping[str, Any]]

PATIENCE = 10  # The cause is given once this many steps in a row have had no gradient.
NO_VERDICT = "judge_no_verdict"
NO_VERDICT_ADVICE = (
    "Read judge_reply in rollouts/, then raise max_tokens in judge_options, or change judge_rubric or judge_model."
)
# A completion whose tokens have this little surprise in all, in nats, is drawn nine times out of ten.
_IDENTICAL_SURPRISE = 0.1


def lacks_gradient(row: Mapping[str, Any]) -> bool:
    """Return whether the step's rewards gave no gradient, because every advantage was 0 or no token was trained on.

    grad_norm cannot tell this, because it includes the KL penalty.
    """
    return row.get("zero_advantage") == 1 or row.get("trained_tokens") == 0


def values_of(metrics: MetricRows, name: str) -> list[float]:
    """Return a metric's value at each step that has one."""
    return [row[name] for row in metrics if row.get(name) is not None]


def mean_or_zero(metrics: MetricRows, name: str) -> float:
    """Return a metric's mean over the steps that have it, or 0 if none does."""
    values = values_of(metrics, name)
    return fmean(values) if values else 0.0


def explain_no_gradient(metrics: MetricRows) -> str | None:
    """Return the cause and the remedies if the last ten steps have had no gradient, and otherwise None."""
    recent = metrics[-PATIENCE:]
    if len(recent) < PATIENCE or not all(map(lacks_gradient, recent)):
        return None
    steps = next((count for count, row in enumerate(reversed(metrics)) if not lacks_gradient(row)), len(metrics))
    sentences = _explain_unused_samples(recent) or _explain_ties(recent, values_of(metrics, "reward"))
    if any(values_of(recent, "kl")) and any(values_of(recent, "grad_norm")):
        sentences.append("grad_norm is above 0 only because of the KL penalty.")
    return f"no gradient for {steps} steps: {' '.join(sentences)}"


def _explain_unused_samples(recent: MetricRows) -> list[str]:
    """Return sentences on the cause and the fix if samples get no reward or are masked out of the loss, or else []."""
    if (share := mean_or_zero(recent, NO_VERDICT)) > 0.5:
        return [f"the judge gives no verdict on {share:.0%} of the samples, so they have no reward.", NO_VERDICT_ADVICE]
    if (unscored := PATIENCE - len(values_of(recent, "reward"))) >= PATIENCE / 2:
        return [
            f"every reward was None or NaN in {unscored} of the last {PATIENCE}.",
            "Check the reward functions, and anything that they call.",
        ]
    if any(row["zero_advantage"] < 1 for row in recent):
        return [
            f"{mean_or_zero(recent, 'truncated'):.0%} of the completions are cut off, and mask_truncated_completions "
            "leaves those out of the loss.",
            "Raise max_completion_length, or turn mask_truncated_completions off.",
        ]
    return []


def _explain_ties(recent: MetricRows, all_rewards: Sequence[float]) -> list[str]:
    """Return sentences on why all samples of each prompt earn the same reward, and on what to try.

    `all_rewards` holds the mean reward of each step of the whole run.
    """
    low, high = min(values_of(recent, "reward")), max(values_of(recent, "reward"))
    is_constant = math.isclose(low, high)
    level = f"stays at {high:.4g}" if is_constant else f"is between {low:.4g} and {high:.4g}"
    names = dict.fromkeys(name for row in recent for name in row if name.startswith("rewards/"))
    parts = {name: mean_or_zero(recent, name) for name in names if values_of(recent, name)}
    if len(parts) > 1:
        level += f" ({', '.join(f'{name} {value:.4g}' for name, value in parts.items())})"
    sentences = [f"all samples of a prompt earn the same reward, whose mean {level}."]

    if is_constant and any(len(set(values_of(recent, name))) > 1 for name in parts):
        sentences.append("A part varies while the total does not, so check reward_weights.")
    elif is_constant:
        sentences.append(_explain_level(high, all_rewards, parts))
    else:
        sentences.append("The reward depends on the prompt alone: make it finer, or raise num_generations.")

    if (truncated := mean_or_zero(recent, "truncated")) > 0.9:
        sentences.append(
            f"Also, {truncated:.0%} of the completions are cut off: if the reward needs their end, raise "
            "max_completion_length."
        )
    surprise = mean_or_zero(recent, "entropy") * mean_or_zero(recent, "completion_length")
    if values_of(recent, "completion_length") and surprise < _IDENTICAL_SURPRISE:
        sentences.append("Also, a prompt's completions are nearly all identical: raise temperature.")

    if values_of(recent, "ref_reward"):
        sentences.append("The reference model ties with the samples, so the margin is 0 too.")
    elif is_constant and not math.isclose(high, all_rewards[0]):  # The starting model does not always earn this.
        sentences.append("There is no margin: with margin set to paired, such groups would have a gradient.")
    else:
        sentences.append("There is no margin to compare the samples with the reference model.")
    return sentences


def _explain_level(reward: float, all_rewards: Sequence[float], parts: Mapping[str, float]) -> str:
    """Return advice for a mean reward that never changes, according to whether it seems the worst, the best or neither.

    The reward's range is unknown, so this goes by its value, its `parts` and the mean of each step in `all_rewards`.
    """
    if reward <= 0 and math.isclose(reward, min(all_rewards)):
        return (
            "That is the lowest so far, so the problems are too hard or the reward accepts nothing: read some samples, "
            "then give partial credit, use easier problems, or raise num_generations. If you have worked solutions, "
            "set warm_start_steps or hint_column."
        )
    has_unearned_part = any(value <= 0 for name, value in parts.items() if name != "rewards/overlong")
    if math.isclose(reward, max(all_rewards)) and (reward <= 0 or (reward >= 1 and not has_unearned_part)):
        return (
            "That is the highest so far, so the problems are too easy or already learnt: use harder problems or a "
            "stricter reward, or stop here."
        )
    return "The reward does not tell completions apart: read some samples, then make it finer or raise num_generations."
