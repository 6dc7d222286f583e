"""Scoring held-out problems during training."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from aapo.data.problems import Problem
from aapo.rollouts.generator import RolloutGenerator, TrainerState
from aapo.rollouts.stopwatch import Stopwatch
from aapo.rollouts.types import RolloutGroup, RolloutRequest
from aapo.runs.records import evaluation_fields, nan_to_none, nanmean
from aapo.sampling.types import Sampler
from aapo.scores.sampled import default_ks, score_samples
from aapo.utils.storage import derive_seed

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class HeldOutConfig:
    seed: int
    num_generations_eval: int
    eval_temperature: float


def score_held_out(
    problems: Sequence[Problem],
    config: HeldOutConfig,
    generator: RolloutGenerator,
    sampler: Sampler,
    trainer_state: TrainerState,
) -> tuple[dict[str, Any], Rows]:
    """Sample and score the problems, and return a summary with a row for each rollout."""
    params = replace(generator.sampling_params, temperature=config.eval_temperature)
    generator = replace(generator, sampling_params=params)
    prompts = generator.codec.encode([problem.prompt for problem in problems])
    requests = []
    for place, (problem, prompt_ids) in enumerate(zip(problems, prompts, strict=True)):
        # The seeds are the same at every step, so that a change in score comes from the model.
        seeds = [derive_seed(config.seed, "held out", place, index) for index in range(config.num_generations_eval)]
        requests.append(RolloutRequest(problem, prompt_ids, seeds, derive_seed("held-out episode", problem.number)))
    groups = [_as_rows(group) for group in generator.generate_groups(sampler, requests, trainer_state, Stopwatch())]
    rows = [row for group in groups for row in group]
    reward = nanmean(row["reward"] for row in rows if row["reward"] is not None)
    return {"reward": reward, **score_samples(groups, default_ks(config.num_generations_eval))}, rows


def _as_rows(group: RolloutGroup) -> Rows:
    """Return what evals/ stores about each rollout of the group."""
    return [
        {
            "row": group.problem.number,
            "question": group.question(rollout),
            "answer": group.problem.answer,
            **evaluation_fields(rollout),
            "reward": nan_to_none(rollout.reward),
        }
        for rollout in group.rollouts
    ]
