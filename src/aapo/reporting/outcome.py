"""What happened, for the top of the report: before and after, each arm against the control, and the warnings."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from aapo.reporting.health import concerns
from aapo.reporting.runs import Run
from aapo.scores import intervals
from aapo.scores.intervals import Score

Groups = Mapping[str, Sequence[Run]]
BySeed = dict[int, Score]

_REPEATED_SEED = "A run repeats another's settings and seed. The scores above count only the longest of each seed."


def outcomes(groups: Groups) -> list[dict[str, Any]]:
    """One for each held-out set."""
    groups = {label: _longest_of_each_seed(runs) for label, runs in groups.items()}
    names = dict.fromkeys(row["name"] for runs in groups.values() for run in runs for row in run.evals)
    return [found for name in names if (found := _outcome(groups, name))["arms"]]


def warnings(groups: Groups) -> list[dict[str, Any]]:
    """Each kind once, in the words of the first run that has it, with the arms that it concerns."""
    kinds: dict[str, dict[str, Any]] = {}
    for label, runs in groups.items():
        found = [item for run in runs for item in _warnings_of(run).items()]
        found += [("repeated seed", _REPEATED_SEED)] * (len(runs) - len(_longest_of_each_seed(runs)))
        for kind, text in found:
            counts = kinds.setdefault(kind, {"text": text, "counts": {}})["counts"]
            counts[label] = counts.get(label, 0) + 1
    is_one_run = sum(map(len, groups.values())) == 1
    return [
        {
            "text": kind["text"],
            "where": [f"{arm} ({n} of {len(groups[arm])})" for arm, n in kind["counts"].items() if not is_one_run],
        }
        for kind in kinds.values()
    ]


def _warnings_of(run: Run) -> dict[str, str]:
    """By kind: what the run printed, and how it looks now."""
    printed: dict[str, str] = {}
    for row in run.warnings:
        when = f" at step {row['step']}" if row["step"] else ""
        printed.setdefault(row["kind"], f"Warning{when}: {row['text']}")
    return printed | {kind: text[0].upper() + text[1:] for kind, text in concerns(run).items()}


def _longest_of_each_seed(runs: Sequence[Run]) -> list[Run]:
    in_order = sorted(runs, key=lambda run: (len(run.metrics), run.path))
    return list({run.settings["seed"]: run for run in in_order}.values())


def _outcome(groups: Groups, name: str) -> dict[str, Any]:
    rows = [row for runs in groups.values() for run in runs for row in run.evals if row["name"] == name]
    measure = "pass@1" if all("pass@1" in row for row in rows) else "reward"
    scores = {label: found for label, runs in groups.items() if (found := _by_step(runs, name, measure))}
    ends = {label: _ends(groups[label], steps) for label, steps in scores.items()}
    after: dict[str, BySeed] = {}
    arms: list[dict[str, Any]] = []
    for label, steps in scores.items():
        first, newest = min(steps), max(steps)
        lasts = ends[label] or dict.fromkeys(steps[newest], newest)
        after[label] = {seed: steps[step][seed] for seed, step in lasts.items()}
        arm = {"label": label, "seeds": len(lasts), "first_step": first, "last_steps": sorted({*lasts.values()})}
        arm |= {"before": asdict(_pooled(steps[first], measure)), "after": asdict(_pooled(after[label], measure))}
        if arms:
            control, comparisons = arms[0]["label"], len(scores) - 1
            if ends[label] and ends[control]:  # arms may differ in length on purpose
                arm |= _against(after[control], after[label], measure, comparisons)
            elif shared := max(scores[control].keys() & steps.keys(), default=0):
                arm |= _against(scores[control][shared], steps[shared], measure, comparisons) | {"compared_at": shared}
        arms.append(arm)
    return {"name": name, "problems": rows[-1]["problems"], "measure": measure, "arms": arms}


def _ends(runs: Sequence[Run], steps: dict[int, BySeed]) -> dict[int, int]:
    """The last step of each seed that has ended with a score, unless one that is still going has passed them all."""
    lengths = {run.settings["seed"]: len(run.metrics) for run in runs if run.has_ended}
    ends = {seed: step for seed, step in lengths.items() if seed in steps.get(step, ())}
    return ends if max(steps) in ends.values() else {}


def _by_step(runs: Sequence[Run], name: str, measure: str) -> dict[int, BySeed]:
    found: dict[int, BySeed] = {}
    for run in runs:
        for row in (row for row in run.evals if row["name"] == name and row.get(measure) is not None):
            score = Score(**row[measure]) if measure == "pass@1" else Score(*[row[measure]] * 3)
            found.setdefault(row["step"], {})[run.settings["seed"]] = score
    return found


def _pooled(seeds: BySeed, measure: str) -> Score:
    scores = list(seeds.values())
    return intervals.over_seeds(scores) if measure == "pass@1" else intervals.mean([one.value for one in scores])


def _against(control: BySeed, ours: BySeed, measure: str, comparisons: int) -> dict[str, Any]:
    gaps = [ours[seed].value - control[seed].value for seed in ours if seed in control]
    if len(gaps) < 2:
        return {"difference": asdict(intervals.unpaired_difference(_pooled(ours, measure), _pooled(control, measure)))}
    return {"difference": asdict(intervals.mean(gaps)), "joint": asdict(intervals.mean(gaps, comparisons))}
