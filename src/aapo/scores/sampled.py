"""Scores of a benchmark, from the rows of each problem's samples."""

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
    """The chance that k of the samples, drawn without replacement, hold a correct one. It is unbiased."""
    return 1 - math.comb(samples - correct, k) / math.comb(samples, k)


def usual_ks(samples: int) -> list[int]:
    return sorted({*(2**power for power in range(samples.bit_length())), samples})


def majority_vote(samples: Samples, grader: Grader) -> float:
    """1 if the commonest answer is right. Equivalent answers vote together, and a tie shares the point."""
    right = sum(sample["correct"] for sample in samples)
    wrong = Counter(sample["extracted"] for sample in samples if sample["extracted"] and not sample["correct"])
    if right == 0 or right > wrong.total():
        return float(right > 0)
    camps: Counter[str] = Counter()
    for answer, votes in wrong.most_common():
        same = grader.compare([(camp, answer) for camp in camps])
        camps[next((camp for camp, is_same in zip(camps, same, strict=True) if is_same), answer)] += votes
    return 0.0 if max(camps.values()) > right else 1 / (1 + list(camps.values()).count(right))


def passes(groups: Sequence[Samples], k: int) -> list[float]:
    return [pass_at_k(len(group), sum(sample["correct"] for sample in group), k) for group in groups]


def tool_use(samples: Samples) -> dict[str, float]:
    """Means for a sample. Nothing, without tools."""
    names = ("turns", "tool_calls", "tool_failures", "tool_reply_truncated")
    # Samples that an earlier release stored lack the last.
    return {name: fmean(one[name] for one in samples) for name in names if all(name in one for one in samples)}


def sampled_scores(groups: Sequence[Samples], ks: Sequence[int], voter: Grader | None = None) -> dict[str, Any]:
    count = len(groups[0])
    scores = {}
    if groups[0][0]["correct"] is not None:
        scores = {f"pass@{k}": intervals.share(passes(groups, k), count // k) for k in ks}
    if voter and count > 1:
        scores["majority"] = intervals.share([majority_vote(group, voter) for group in groups])
    scores["length"] = intervals.mean([fmean(sample["length"] for sample in group) for group in groups])
    scores["truncated"] = intervals.share(
        [fmean(not sample["finished"] for sample in group) for group in groups], count
    )
    return {
        "problems": len(groups),
        "samples": count,
        **{name: asdict(score) for name, score in scores.items()},
        "timeouts": sum(sample["timed_out"] for group in groups for sample in group),
        **tool_use([sample for group in groups for sample in group]),
    }
