"""Scoring held-out problems during training."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from aapo.data.problems import Problem
from aapo.rollouts.generator import RolloutGenerator
from aapo.rollouts.stopwatch import Stopwatch
from aapo.rollouts.types import RolloutGroup, RolloutRequest
from aapo.runs.records import evaluation_fields, mean, nan_to_none
from aapo.sampling.types import Sampler
from aapo.scores.sampled import sampled_scores, usual_ks
from aapo.utils.storage import derive_seed

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class HeldOut:
    seed: int
    num_generations_eval: int
    eval_temperature: float

    def score(
        self, roller: RolloutGenerator, sampler: Sampler, problems: Sequence[Problem], trainer_state: Any
    ) -> tuple[dict[str, Any], Rows]:
        """A summary, and the samples."""
        options = replace(roller.options, temperature=self.eval_temperature)
        roller = replace(roller, options=options, scorer=roller.scorer.with_columns_of(problems))
        prompts = roller.codec.encode([problem.prompt for problem in problems])
        asks = list(map(self._ask, range(len(problems)), problems, prompts))
        groups = list(map(_rows, roller.roll(sampler, asks, trainer_state, Stopwatch())))
        rows = [row for group in groups for row in group]
        reward = mean(row["reward"] for row in rows if row["reward"] is not None)
        return {"reward": reward, **sampled_scores(groups, usual_ks(self.num_generations_eval))}, rows

    def _ask(self, place: int, problem: Problem, prompt_ids: list[int]) -> RolloutRequest:
        """The same seeds at every step, so that a change in score comes from the model."""
        seeds = [derive_seed(self.seed, "held out", place, index) for index in range(self.num_generations_eval)]
        return RolloutRequest(problem, prompt_ids, seeds, derive_seed("held-out episode", problem.number))


def _rows(group: RolloutGroup) -> Rows:
    return [
        {"row": group.problem.number, "question": group.question(sample), "answer": group.problem.answer}
        | {**evaluation_fields(sample), "reward": nan_to_none(sample.reward)}
        for sample in group.samples
    ]
