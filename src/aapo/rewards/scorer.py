"""A job's rewards: their names and weights, the datasets that each applies to, and what they need from the data."""

import copy
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Self

from aapo.data.problems import Problem, ProblemSet
from aapo.errors import AapoError, did_you_mean
from aapo.prompts.codec import PromptCodec
from aapo.rewards.builtin import BUILT_IN_REWARDS, BuiltInReward, LengthRewardConfig
from aapo.rewards.external import ExternalReward
from aapo.rewards.scoring import BatchScoring, WeightedReward
from aapo.rewards.verdicts import AnswerChecker
from aapo.rollouts.generator import TrainerState
from aapo.utils.console import warn

# A string is the name of a built-in reward that runs no code.
Reward = str | BuiltInReward | ExternalReward


class Scorer:
    """Gives each rollout the weighted sum of the rewards that apply to it."""

    def __init__(
        self,
        rewards: Sequence[Reward],
        check_answers: AnswerChecker,
        weights: Sequence[float] | None,
        length_config: LengthRewardConfig,
        reward_datasets: Mapping[str, Collection[str]] | None = None,
    ) -> None:
        """`reward_datasets` lists, for any reward that does not apply everywhere, the datasets that it applies to."""
        self.check_answers, self.length_config = check_answers, length_config
        self.weights = weights or [1.0] * len(rewards)
        self.rewards: dict[str, BuiltInReward | ExternalReward] = {}
        for entry in rewards:
            reward = BUILT_IN_REWARDS[entry] if isinstance(entry, str) else entry
            # A name that is taken gets the reward's position as a suffix, as in "accuracy_2".
            name = f"{reward.name}_{len(self.rewards) + 1}" if reward.name in self.rewards else reward.name
            self.rewards[name] = reward
        reward_datasets = reward_datasets or {}
        for name in reward_datasets.keys() - self.rewards.keys():
            hint = did_you_mean(name, self.rewards) or f" The rewards are {', '.join(self.rewards)}."
            raise AapoError(f"reward_datasets names '{name}', which is not one of the rewards.{hint}")
        self._parts = [
            WeightedReward(name, reward, weight, reward_datasets.get(name))
            for (name, reward), weight in zip(self.rewards.items(), self.weights, strict=True)
        ]
        self._columns: list[str] = []  # Users' functions get these columns as keyword arguments.
        self._columns_by_dataset: dict[str, set[str]] = defaultdict(set)

    @property
    def needs_answer(self) -> bool:
        """Whether any of the rewards needs gold answers."""
        return any(part.reward.needs_verdict for part in self._parts)

    def needs_answer_in(self, dataset: str) -> bool:
        """Return whether a reward that applies to the dataset of this name needs gold answers."""
        return any(part.reward.needs_verdict and part.applies_to(dataset) for part in self._parts)

    def prepare_for(
        self,
        problems: Sequence[Problem],
        held_out: Mapping[str, ProblemSet] | None = None,
        *,
        has_environments: bool = False,
    ) -> None:
        """Record the columns of the training `problems`, which users' functions get as arguments, and check the data.

        Raise AapoError if they or a held-out set lack something that a reward needs. With `has_environments`, a reward
        may also ask for `environments`.
        """
        self._columns = _column_names(problems)
        for problem in problems:
            self._columns_by_dataset[problem.dataset].update(problem.row)
        self._check_problems(problems, "the dataset", has_environments)
        for name, data in (held_out or {}).items():
            try:
                self.with_columns_of(data.problems)._check_problems(data.problems, name, has_environments)
            except AapoError as error:
                raise AapoError(f"The held-out set {name} is scored by the run's rewards too. {error}") from None

    def with_columns_of(self, problems: Sequence[Problem]) -> Self:
        """Return a copy that gives users' functions the columns of these problems, such as a held-out set's.

        If the problems belong to a dataset of a mixture, the training data's columns are passed too.
        """
        other = copy.copy(self)
        other._columns = _column_names(problems)
        if problems[0].dataset:  # The sets of a mixture share their rewards, so each gets None for the others' columns.
            other._columns = list(dict.fromkeys([*other._columns, *self._columns]))
        return other

    def weight_bytes(self) -> int:
        """Estimate the memory that `load` will take."""
        return sum(reward.weight_bytes() for reward in self.rewards.values() if isinstance(reward, ExternalReward))

    def load(self) -> None:
        """Load any reward models. Otherwise each is loaded when it is first needed."""
        for reward in self.rewards.values():
            if isinstance(reward, ExternalReward):
                reward.load()

    def start(self, codec: PromptCodec, trainer_state: TrainerState | None = None) -> BatchScoring:
        """Return an empty `BatchScoring` for a new batch, to which the caller adds each group as it finishes."""
        return BatchScoring(self._parts, self.check_answers, self.length_config, self._columns, codec, trainer_state)

    def _check_problems(self, problems: Sequence[Problem], origin: str, has_environments: bool) -> None:
        """Raise AapoError if no reward applies to some of the problems, or they lack something that a reward needs.

        `origin` names their set in messages. With `has_environments`, a reward may ask for `environments`.
        """
        datasets = dict.fromkeys(problem.dataset for problem in problems)
        for dataset in datasets:
            if not any(part.applies_to(dataset) for part in self._parts):
                raise AapoError(f"No reward applies to {dataset or origin}. Add it to a list in reward_datasets.")
        keywords = [*self._columns, "answer", "gold"]
        if has_environments:
            keywords.append("environments")
        if any(datasets):
            keywords.append("dataset_name")
        for part in self._parts:
            scored = [problem for problem in problems if part.applies_to(problem.dataset)]
            if scored and isinstance(part.reward, ExternalReward):
                part.reward.check_arguments(list(dict.fromkeys(keywords)))
                self._warn_of_empty_arguments(part.name, part.reward, scored, origin)
            elif scored and isinstance(part.reward, BuiltInReward) and part.reward.check_problems:
                part.reward.check_problems(part.reward.name, scored, origin)

    def _warn_of_empty_arguments(
        self, name: str, reward: ExternalReward, problems: Sequence[Problem], origin: str
    ) -> None:
        """Warn if the reward requires a gold answer or a column that none of these problems has.

        `name` is the reward's name, and `origin` is that of the problems' set.
        """
        filled = {*_column_names(problems), "environments", "dataset_name"}
        if any(problem.answer for problem in problems):
            filled |= {"answer", "gold"}
        # In a mixture, a reward may expect None from a set that never has its column.
        expected = self._columns_by_dataset.get(origin)
        for argument in reward.required_arguments:
            if argument not in filled and (expected is None or argument in expected):
                warn(f"{origin} has no '{argument}', so the reward '{name}' gets only empty values for it.")


def _column_names(problems: Sequence[Problem]) -> list[str]:
    """Return the name of every column that any of the problems has, in order of first appearance."""
    return list(dict.fromkeys(str(name) for problem in problems for name in problem.row))
