"""An evaluation's rewards: the scorer of each benchmark, what identifies them, and their entries in the results."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import asdict, replace
from statistics import fmean
from typing import Any

from aapo.agents.agent import Agent
from aapo.config.builders import load_rewards, task_rewards
from aapo.config.evaluation import EvalSettings
from aapo.data.problems import Problem
from aapo.rewards.builtin import BuiltInReward, LengthRewardConfig
from aapo.rewards.external import ExternalReward
from aapo.rewards.scorer import Reward, Scorer
from aapo.rewards.verdicts import AnswerChecker, GoldChecker
from aapo.rollouts.generator import TrainerState
from aapo.rollouts.types import Rollout
from aapo.runs.fingerprints import fingerprint_rewards
from aapo.runs.records import logged_metrics, reward_fields, with_logged
from aapo.scores.rewards import reward_scores
from aapo.scores.sampled import Samples
from aapo.tools.toolbox import Toolbox
from aapo.user_code.functions import UserFiles
from aapo.utils.storage import digest

# This makes the scorer give verdicts. It has no value, since even a weight of 0 would turn a missing total into 0.
_GRADING = BuiltInReward("", lambda inputs: [math.nan] * len(inputs.problems), needs_verdict=True)
# A reward may not log under these names, since readers of results.json take them to be aapo's own.
_RESERVED_NAMES = ("majority", "subjects", "subject_average", "difference", "better", "worse")
_RESERVED_PREFIXES = ("pass@", "rewards/")


class Rewards:
    """The rewards in `reward_funcs`, followed by those of any environments or agent. It is false if there are none."""

    def __init__(self, settings: EvalSettings, toolbox: Toolbox | None, agent: Agent | None, files: UserFiles) -> None:
        of_task = task_rewards(toolbox, agent)
        self._settings = settings
        self._toolbox = toolbox if of_task else None  # Other tools have no part in the rewards.
        self._rewards: list[Reward] = [*load_rewards(settings, files), *of_task]
        self._weights = (settings.reward_weights or [1.0] * len(settings.reward_funcs)) + [1.0] * len(of_task)
        self._scorer = self._build_scorer(None)

    def __bool__(self) -> bool:
        return bool(self._rewards)

    @property
    def identity(self) -> dict[str, Any]:
        """The reward settings and code fingerprints that must be the same for an evaluation to resume.

        The code of an environment or an agent is not included, because `evaluation_identity` adds it separately.
        """
        settings, values = self._settings, dict[str, Any]()
        named = dict(list(self._scorer.rewards.items())[: len(settings.reward_funcs)])
        if named:
            values["reward_funcs"] = list(named)
            values["reward_weights"] = self._weights
            values["reward_datasets"] = settings.reward_datasets
            values["reward_code"] = fingerprint_rewards(named, [], None)
        if self and (settings.overlong_factor or "cosine" in named):
            values["length_rewards"] = asdict(settings.select(LengthRewardConfig))
        return values

    def fingerprint(self, problems: Sequence[Problem]) -> str:
        """Return a digest of the rewards and of all that they read in these problems, or "" if there are none."""
        if not self:
            return ""
        external = [reward for reward in self._rewards if isinstance(reward, ExternalReward)]
        reads_name = any(reward.columns_read(["dataset_name", "data_source"]) for reward in external)
        read = fingerprint_rewards(self._scorer.rewards, problems, self._toolbox)
        return digest(self.identity, read, problems[0].dataset if reads_name else "")

    def needs_answer_in(self, dataset: str) -> bool:
        """Return whether the named benchmark needs gold answers, because a reward uses them or there are no rewards."""
        return not self or self._scorer.needs_answer_in(dataset)

    def build_scorer(
        self, problems: Sequence[Problem], checker: AnswerChecker | None, other_columns: Collection[str]
    ) -> Scorer:
        """Return the scorer of these problems, which also gives verdicts if there is a `checker`.

        The rewards get None for any of `other_columns`, the columns of other benchmarks, that the problems lack. This
        raises if they need anything else that is missing.
        """
        scorer = self._build_scorer(checker)
        if self:
            first = replace(problems[0], row={**dict.fromkeys(other_columns), **problems[0].row})
            has_environments = bool(self._settings.environment_factory)
            for one in (self._scorer, scorer):  # Only the one without grading can tell that no reward applies.
                one.prepare_for([first, *problems[1:]], has_environments=has_environments)
        return scorer

    def sample_fields(self, rollout: Rollout, dataset: str) -> dict[str, Any]:
        """Return the reward fields to store for a rollout, without the parts that do not apply to this dataset."""
        fields, datasets = reward_fields(rollout), self._settings.reward_datasets
        parts = {
            name: value
            for name, value in fields["rewards"].items()
            if name != _GRADING.name and dataset in datasets.get(name, [dataset])
        }
        return {**fields, "rewards": parts, "logged_metrics": logged_metrics([rollout])}

    def _build_scorer(self, checker: AnswerChecker | None) -> Scorer:
        """Return a new scorer of the rewards. With a `checker`, it also says whether each answer is correct."""
        settings, grading = self._settings, [_GRADING] if checker else []
        return Scorer(
            [*self._rewards, *grading],
            checker or settings.select(GoldChecker),
            self._weights + [0.0] * len(grading),
            settings.select(LengthRewardConfig),
            settings.reward_datasets,
        )


def trainer_state(settings: EvalSettings) -> TrainerState:
    """Return the `trainer_state` that rewards get: that of the run's evaluated step, or else that of a first step."""
    if run := settings.run:
        return TrainerState(global_step=run.step, max_steps=run.recipe.get("max_steps") or run.step)
    return TrainerState(global_step=0, max_steps=1)


def summarise_rewards(groups: Sequence[Samples]) -> dict[str, Any]:
    """Return the mean of the total reward and of each part, and how many samples have no value for each."""
    samples = [sample for group in groups for sample in group]
    values = {"reward": [sample["reward"] for sample in samples]}
    for part in dict.fromkeys(part for sample in samples for part in sample.get("rewards", {})):
        values[f"rewards/{part}"] = [sample.get("rewards", {}).get(part) for sample in samples]
    scores = reward_scores(groups)
    return {
        **{name: asdict(scores[name]) if name in scores else None for name in values},
        "unscored": {name: of_samples.count(None) for name, of_samples in values.items()},
    }


def with_logged_metrics(scores: dict[str, Any], groups: Sequence[Samples]) -> dict[str, Any]:
    """Return a benchmark's scores, with the mean of each metric that the rewards logged for its samples added.

    A metric whose name aapo itself uses gets the prefix "logged/".
    """
    values = defaultdict(list)
    for sample in (sample for group in groups for sample in group):
        for name, value in sample.get("logged_metrics", {}).items():
            values[name].append(value)
    reserved = {name for name in values if name in _RESERVED_NAMES or name.startswith(_RESERVED_PREFIXES)}
    merged = with_logged(dict.fromkeys(reserved) | scores, {name: fmean(logged) for name, logged in values.items()})
    return {name: value for name, value in merged.items() if name in scores or name not in reserved}
