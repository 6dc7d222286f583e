"""Scoring held-out problems during training."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from aapo.planning.plan import Plan
from aapo.rollouts.generator import RolloutGenerator
from aapo.rollouts.stopwatch import Stopwatch
from aapo.rollouts.types import RolloutGroup, RolloutRequest
from aapo.runs.best_step import Summary
from aapo.runs.records import evaluation_fields, logged_metrics, reward_fields, with_logged
from aapo.sampling.types import Sampler
from aapo.scores.rewards import reward_scores
from aapo.scores.sampled import default_ks, score_samples
from aapo.utils.console import warn_once
from aapo.utils.storage import derive_seed

Rows = list[dict[str, Any]]


def score_held_out(
    plan: Plan, name: str, step: int, generator: RolloutGenerator, sampler: Sampler
) -> tuple[Summary, list[Rows]]:
    """Sample and score the held-out set `name` with `sampler`, and return its summary and each problem's rows.

    `step` loads no weights. It is only the step that the summary records and that the reward functions see.
    """
    settings, problems, trainer_state = plan.settings, plan.held_out[name].problems, plan.trainer_state(step)
    params = replace(generator.sampling_params, temperature=settings.eval_temperature)
    generator = replace(generator, sampling_params=params, scorer=plan.scorer.with_columns_of(problems))
    prompts = generator.codec.encode([problem.prompt for problem in problems])
    requests = []
    for place, (problem, prompt_ids) in enumerate(zip(problems, prompts, strict=True)):
        # The seeds are the same at every step, so that a change in score comes from the model.
        seeds = [derive_seed(settings.seed, "held out", place, index) for index in range(settings.num_generations_eval)]
        requests.append(RolloutRequest(problem, prompt_ids, seeds, derive_seed("held-out episode", problem.number)))
    wait_for_groups = generator.start_groups(partial(generator.generate, sampler), requests, trainer_state, Stopwatch())
    groups = wait_for_groups()
    rows = [_as_rows(group) for group in groups]
    scores = reward_scores(rows)
    summary = {
        "step": step,
        "name": name,
        "reward": None,
        **{measure: score.value for measure, score in scores.items()},
        **score_samples(rows, default_ks(settings.num_generations_eval)),
        "intervals": {measure: asdict(score) for measure, score in scores.items()},
    }
    if unscored := sum(row["reward"] is None for of_problem in rows for row in of_problem):
        summary["unscored"] = unscored
        warn_once("some held-out samples have no reward, and are left out of its mean. evals.jsonl counts them.")
    return summary | _logged_by_rewards(summary, groups), rows


def _logged_by_rewards(summary: dict[str, Any], groups: Sequence[RolloutGroup]) -> dict[str, Any]:
    """Return the metrics that the reward functions logged, with "logged/" before any name that `summary` uses."""
    own = dict.fromkeys(summary)
    logged = logged_metrics(rollout for group in groups for rollout in group.rollouts)
    return {name: value for name, value in with_logged(own, logged).items() if name not in own}


def _as_rows(group: RolloutGroup) -> Rows:
    """Return what evals/ stores about each rollout of the group."""
    problem, rows = group.problem, []
    for rollout in group.rollouts:
        row = {"row": problem.number, "question": group.question(rollout), "answer": problem.answer}
        rows.append(with_logged(row | evaluation_fields(rollout) | reward_fields(rollout), rollout.logged_columns))
    return rows
