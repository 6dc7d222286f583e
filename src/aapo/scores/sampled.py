"""Scores that are computed from sampled answers: pass@k, the majority vote, lengths and tool use.

A sample is a row as it is stored in an evaluation's samples/ folder, and a group is the samples of one problem.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from statistics import fmean
from typing import Any

from aapo.grading.grader import Grader
from aapo.scores import intervals

Samples = Sequence[dict[str, Any]]


def pass_at_k(samples: int, correct: int, k: int) -> float:
    """Return the unbiased pass@k of a problem with this many `samples`, of which this many are `correct`.

    That is the chance that k of them, drawn without replacement, include a correct one.
    """
    return 1 - math.comb(samples - correct, k) / math.comb(samples, k)


def is_graded(groups: Sequence[Samples]) -> bool:
    """Return whether the samples were marked right or wrong, and so have a pass@k."""
    return groups[0][0]["correct"] is not None


def pass_at_k_by_problem(groups: Sequence[Samples], k: int) -> list[float]:
    """Return the pass@k of each problem."""
    return [pass_at_k(len(group), sum(sample["correct"] for sample in group), k) for group in groups]


def default_ks(samples: int) -> list[int]:
    """Return the powers of two up to the number of samples, and that number itself: 6 gives [1, 2, 4, 6]."""
    return sorted({*(2**power for power in range(samples.bit_length())), samples})


def majority_vote(samples: Samples, grader: Grader) -> float:
    """Return 1 if the commonest answer among one problem's samples is correct, and otherwise 0.

    Equivalent answers count as one. If the correct answer is one of n that tie for the most votes, return 1/n.
    """
    correct_votes = sum(sample["correct"] for sample in samples)
    wrong_votes = Counter(sample["extracted"] for sample in samples if sample["extracted"] and not sample["correct"])
    if correct_votes == 0:
        return 0.0
    if correct_votes > wrong_votes.total():
        return 1.0
    rival_votes = list(_merge_equivalent_answers(wrong_votes, grader).values())
    if max(rival_votes) > correct_votes:
        return 0.0
    return 1 / (1 + rival_votes.count(correct_votes))


def _merge_equivalent_answers(votes: Counter[str], grader: Grader) -> Counter[str]:
    """Add up the votes of answers that the grader finds equivalent, under the commonest of their spellings."""
    merged: Counter[str] = Counter()
    for answer, count in votes.most_common():
        matches = grader.compare([(known, answer) for known in merged])
        spelling = next((known for known, is_match in zip(merged, matches, strict=True) if is_match), answer)
        merged[spelling] += count
    return merged


def conversation_means(samples: Samples) -> dict[str, float]:
    """Return the means per sample of turns, tool calls, failed calls, cut-off tool replies and agent failures.

    Each is left out unless every sample records it, so the result is empty for samples without tools or an agent.
    """
    # Samples that an earlier release stored lack the last of these.
    names = ("turns", "tool_calls", "tool_failures", "tool_reply_truncated")
    recorded = [name for name in names if all(name in sample for sample in samples)]
    means = {name: fmean(sample[name] for sample in samples) for name in recorded}
    if all("agent_error" in sample for sample in samples):
        means["agent_failures"] = fmean(bool(sample["agent_error"]) for sample in samples)
    return means


def score_samples(groups: Sequence[Samples], ks: Sequence[int], vote_grader: Grader | None = None) -> dict[str, Any]:
    """Return all the scores of a set of problems, as they are stored in results.json and evals.jsonl.

    Each group holds one problem's samples. There is a pass@k for each of `ks` only if they were graded, and a majority
    vote only if a `vote_grader` is given and each problem has several.
    """
    group_size = len(groups[0])
    all_samples = [sample for group in groups for sample in group]
    scores = {}
    if is_graded(groups):
        scores = {f"pass@{k}": intervals.proportion(pass_at_k_by_problem(groups, k), group_size // k) for k in ks}
    if vote_grader and group_size > 1:
        scores["majority"] = intervals.proportion([majority_vote(group, vote_grader) for group in groups])
    scores["length"] = intervals.mean([fmean(sample["length"] for sample in group) for group in groups])
    truncated_shares = [fmean(not sample["finished"] for sample in group) for group in groups]
    scores["truncated"] = intervals.proportion(truncated_shares, group_size)
    return {
        "problems": len(groups),
        "samples": group_size,
        **{name: asdict(score) for name, score in scores.items()},
        "timeouts": sum(sample["timed_out"] for sample in all_samples),
        **conversation_means(all_samples),
    }
