"""Computing each rollout's reward, as the weighted sum of a job's reward functions."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any, Self

from aapo.data.messages import Messages
from aapo.data.problems import Problem, ProblemSet
from aapo.errors import AapoError, did_you_mean
from aapo.grading.anti_hack.copying import get_question_text
from aapo.grading.programs import CodeConfig
from aapo.prompts.codec import PromptCodec
from aapo.rewards.builtin import (
    BUILT_IN_REWARD_NAMES,
    BUILT_IN_REWARDS,
    BuiltInReward,
    LengthRewardConfig,
    RewardInputs,
)
from aapo.rewards.custom import CustomReward
from aapo.rewards.judges import Judge
from aapo.rollouts.generator import TrainerState
from aapo.rollouts.types import Rollout, RolloutGroup
from aapo.user_code.functions import UserFiles

# A string is the name of a built-in reward that runs no code.
Reward = str | BuiltInReward | CustomReward


def load_reward(reward: object, code_config: CodeConfig, files: UserFiles) -> BuiltInReward | CustomReward:
    """Return the reward for one entry of `reward_funcs`: a built-in name, file.py:function, or a callable."""
    if isinstance(reward, str) and reward in BUILT_IN_REWARDS:
        built_in = BUILT_IN_REWARDS[reward]
        if built_in.runs_code:
            return replace(built_in, sandbox_limits=code_config.sandbox_limits(f"The reward '{reward}'"))
        return built_in
    if not callable(reward) and ":" not in str(reward):
        hint = did_you_mean(str(reward), BUILT_IN_REWARD_NAMES)
        raise AapoError(f"Unknown reward '{reward}'.{hint} Use {', '.join(BUILT_IN_REWARD_NAMES)} or file.py:function.")
    return CustomReward(files.load(reward, "reward"))


class Scorer:
    """Grades rollouts if a reward needs that, calls each reward function, and adds up their weighted values."""

    def __init__(
        self,
        rewards: Sequence[Reward],
        judge: Judge,
        weights: Sequence[float] | None = None,
        length_config: LengthRewardConfig | None = None,
    ) -> None:
        self.judge = judge
        self.weights = weights or [1.0] * len(rewards)
        self.length_config = length_config
        self.rewards: dict[str, BuiltInReward | CustomReward] = {}
        for entry in rewards:
            reward = BUILT_IN_REWARDS[entry] if isinstance(entry, str) else entry
            # A name that is taken gets the reward's position as a suffix, as in "accuracy_2".
            name = f"{reward.name}_{len(self.rewards) + 1}" if reward.name in self.rewards else reward.name
            self.rewards[name] = reward
        self.needs_answer = any(
            isinstance(reward, BuiltInReward) and reward.needs_verdict for reward in self.rewards.values()
        )
        self._columns: list[str] = []  # Users' functions get these columns as keyword arguments.

    def prepare_for(
        self,
        problems: Sequence[Problem],
        held_out: Mapping[str, ProblemSet] | None = None,
        *,
        has_environments: bool = False,
    ) -> None:
        """Record the dataset's columns. Raise AapoError if it or a held-out set lacks something that a reward needs."""
        self._columns = _column_names(problems)
        self._check_problems(problems, "the dataset", has_environments)
        for name, data in (held_out or {}).items():
            try:
                self._check_problems(data.problems, name, has_environments)
            except AapoError as error:
                raise AapoError(f"The held-out set {name} is scored by the run's rewards too. {error}") from None

    def with_columns_of(self, problems: Sequence[Problem]) -> Self:
        """Return a copy that gives users' functions the columns of these problems instead of the dataset's."""
        other = copy.copy(self)
        other._columns = _column_names(problems)
        return other

    def score(
        self, codec: PromptCodec, groups: Sequence[RolloutGroup], trainer_state: TrainerState | None = None
    ) -> list[RolloutGroup]:
        """Return the groups with each rollout's text, verdict and reward filled in. Each reward is called once."""
        problems = [group.problem for group in groups for _ in group.rollouts]
        rollouts = [replace(one, text=codec.decode(one.completion.ids)) for group in groups for one in group.rollouts]
        if not rollouts:
            return []
        replies = _extract_replies(codec, problems, rollouts)
        if self.needs_answer:
            verdicts = self.judge(problems, rollouts, replies)
            rollouts = [replace(one, verdict=verdict) for one, verdict in zip(rollouts, verdicts, strict=True)]

        inputs = RewardInputs(
            problems=problems,
            texts=[one.conversation.last_turn if one.conversation else one.text for one in rollouts],
            replies=replies,
            lengths=[one.completion.length for one in rollouts],
            verdicts=[one.verdict for one in rollouts],
            groups=_group_slices(groups),
            reasoning_parser=codec.reasoning,
            length_config=self.length_config,
        )
        values_by_reward = []
        for reward in self.rewards.values():
            if isinstance(reward, BuiltInReward):
                values_by_reward.append(reward(inputs))
            else:
                values_by_reward.append(reward(self._trl_arguments(problems, rollouts, trainer_state)))
        values_by_rollout = zip(*values_by_reward, strict=True)
        scored = list(map(self._with_reward, rollouts, values_by_rollout))
        return [replace(group, rollouts=scored[part]) for group, part in zip(groups, inputs.groups, strict=True)]

    def _check_problems(self, problems: Sequence[Problem], origin: str, has_environments: bool) -> None:
        """Raise AapoError if the problems lack something that one of the rewards needs."""
        for reward in self.rewards.values():
            if isinstance(reward, CustomReward):
                keywords = list(dict.fromkeys([*_column_names(problems), "answer", "gold"]))
                reward.check_arguments([*keywords, "environments"] if has_environments else keywords)
            elif reward.check_problems:
                reward.check_problems(reward.name, problems, origin)

    def _with_reward(self, rollout: Rollout, values: Sequence[float]) -> Rollout:
        """Return the rollout with its reward: the weighted sum of the values that are not NaN, plus DAPO's penalty."""
        terms = [weight * value for weight, value in zip(self.weights, values, strict=True) if not math.isnan(value)]
        total = math.fsum(terms) if terms else math.nan
        parts = dict(zip(self.rewards, values, strict=True))
        penalty = 0.0
        if self.length_config and self.length_config.overlong_factor:
            penalty = parts["overlong"] = self.length_config.penalty(rollout.completion.length)
        outcome = float(rollout.verdict.correct) if rollout.verdict else total
        return replace(rollout, reward_parts=parts, reward=total + penalty, outcome=outcome, episode=None)

    def _trl_arguments(
        self, problems: Sequence[Problem], rollouts: Sequence[Rollout], trainer_state: TrainerState | None
    ) -> dict[str, Any]:
        """Return the keyword arguments that TRL would give a user's reward function, and a few of our own."""
        golds = [problem.answer for problem in problems]
        arguments = {
            "answer": golds,
            "gold": golds,
            "completion_mask": [one.completion.mask or [1] * len(one.completion.ids) for one in rollouts],
            **{name: [problem.row.get(name) for problem in problems] for name in self._columns},
            "prompts": [
                one.conversation.prompt if one.conversation else problem.prompt_for_rewards
                for problem, one in zip(problems, rollouts, strict=True)
            ],
            "completions": list(map(_trl_completion, problems, rollouts)),
            "completion_ids": [one.completion.ids for one in rollouts],
            "trainer_state": trainer_state,
        }
        arguments = copy.deepcopy(arguments)  # A function that edits its arguments must not edit the run.
        environments = [one.episode.environment if one.episode else None for one in rollouts]
        if environments[0] is not None:
            arguments["environments"] = environments
        return arguments


def _extract_replies(codec: PromptCodec, problems: Sequence[Problem], rollouts: Sequence[Rollout]) -> list[str]:
    """Return the part of each rollout that is graded, which leaves out its reasoning and its tool calls."""
    prompts = {ids: codec.decode(ids) for ids in {tuple(one.prompt_ids) for one in rollouts}}
    return [
        one.conversation.answer
        if one.conversation
        else codec.reasoning.extract_reply(one.text, prompts[tuple(one.prompt_ids)], get_question_text(problem.prompt))
        for problem, one in zip(problems, rollouts, strict=True)
    ]


def _group_slices(groups: Sequence[RolloutGroup]) -> list[slice]:
    """Return the slice that each group takes in the flat list of all their rollouts."""
    bounds = accumulate((len(group.rollouts) for group in groups), initial=0)
    return [slice(start, stop) for start, stop in pairwise(bounds)]


def _trl_completion(problem: Problem, rollout: Rollout) -> str | Messages:
    """Return the completion as TRL gives it to a reward: as text after a text prompt, and otherwise as messages."""
    if rollout.episode:
        return rollout.episode.messages_for_rewards
    if isinstance(problem.prompt_for_rewards, str):
        return rollout.text
    return [{"role": "assistant", "content": rollout.text}]


def _column_names(problems: Sequence[Problem]) -> list[str]:
    """Return the name of every column that any of the problems has, in order of first appearance."""
    return list(dict.fromkeys(str(name) for problem in problems for name in problem.row))
