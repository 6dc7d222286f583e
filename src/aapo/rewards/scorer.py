"""The weighted sum of a run's rewards."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

from aapo.data.messages import Messages
from aapo.data.problems import Problem, ProblemSet
from aapo.errors import AapoError, did_you_mean
from aapo.grading.anti_hack.copying import question_text
from aapo.grading.extract.reasoning import ReasoningParser
from aapo.grading.programs import CodeConfig
from aapo.prompts.codec import PromptCodec
from aapo.rewards import builtin, style
from aapo.rewards.builtin import LengthRewardConfig
from aapo.rewards.code import CodeReward
from aapo.rewards.custom import CustomReward
from aapo.rewards.judges import Judge
from aapo.rollouts.generator import TrainerState
from aapo.rollouts.types import Rollout, RolloutGroup
from aapo.user_code.functions import UserFiles

Reward = str | CodeReward | CustomReward


def load_reward(given: Any, code: CodeConfig, files: UserFiles) -> Reward:
    if given in builtin.RUN_CODE:
        return CodeReward(given, code.limits(f"The reward '{given}'"))
    if given in builtin.NAMES:
        return given
    if not callable(given) and ":" not in str(given):
        hint = did_you_mean(str(given), builtin.NAMES)
        raise AapoError(f"Unknown reward '{given}'.{hint} Use {', '.join(builtin.NAMES)} or file.py:function.")
    return CustomReward(files.load(given, "reward"))


class Scorer:
    def __init__(
        self,
        rewards: Sequence[Reward],
        judge: Judge,
        weights: Sequence[float] | None = None,
        lengths: LengthRewardConfig | None = None,
    ) -> None:
        self.judge, self.lengths, self.weights = judge, lengths, weights or [1.0] * len(rewards)
        self.needs_answer = any(reward in builtin.NEED_A_VERDICT for reward in rewards)
        self.rewards: dict[str, Reward] = {}
        for reward in rewards:
            name = reward if isinstance(reward, str) else reward.name
            self.rewards[f"{name}_{len(self.rewards) + 1}" if name in self.rewards else name] = reward
        self.columns: dict[str, None] = {}

    def expect(
        self,
        problems: Sequence[Problem],
        held_out: Mapping[str, ProblemSet] | None = None,
        *,
        has_environments: bool = False,
    ) -> None:
        """Learn the dataset's columns, and check that it and each held-out set have what the rewards need."""
        self.columns = _columns(problems)
        self._check(problems, "the dataset", has_environments)
        for name, found in (held_out or {}).items():
            try:
                self._check(found.problems, name, has_environments)
            except AapoError as error:
                raise AapoError(f"The held-out set {name} is scored by the run's rewards too. {error}") from None

    def with_columns_of(self, problems: Sequence[Problem]) -> Self:
        """One whose users' functions get the columns of these problems instead of the dataset's."""
        other = copy.copy(self)
        other.columns = _columns(problems)
        return other

    def score(
        self, codec: PromptCodec, groups: Sequence[RolloutGroup], trainer_state: TrainerState | None = None
    ) -> list[RolloutGroup]:
        """Return the groups with each rollout's text, verdict and reward filled in. Each reward is called once."""
        problems = [group.problem for group in groups for _ in group.rollouts]
        rollouts = [replace(one, text=codec.decode(one.completion.ids)) for group in groups for one in group.rollouts]
        if not rollouts:
            return []
        replies = _replies(codec, problems, rollouts)
        if self.needs_answer:
            verdicts = self.judge(problems, rollouts, replies)
            rollouts = [replace(one, verdict=verdict) for one, verdict in zip(rollouts, verdicts, strict=True)]

        def values(reward: Reward) -> list[float]:
            if isinstance(reward, CustomReward):
                return reward(self._arguments(problems, rollouts, trainer_state))
            if isinstance(reward, CodeReward):
                return reward(problems, replies)
            if reward == "length":
                return _length_rewards(_regroup(groups, rollouts))
            return list(map(partial(self._built_in, reward, codec.reasoning), problems, rollouts))

        of_rewards = [values(reward) for reward in self.rewards.values()]
        return _regroup(groups, map(self._with_reward, rollouts, zip(*of_rewards, strict=True)))

    def _check(self, problems: Sequence[Problem], origin: str, has_environments: bool) -> None:
        for reward in self.rewards.values():
            if isinstance(reward, CustomReward):
                reward.check_arguments(
                    [*_columns(problems) | {"answer": None, "gold": None}, *["environments"] * has_environments]
                )
            elif isinstance(reward, CodeReward):
                reward.check(problems, origin)

    def _built_in(self, name: str, reasoning: ReasoningParser, problem: Problem, rollout: Rollout) -> float:
        # What a tool said earns nothing.
        text = rollout.conversation.last_turn if rollout.conversation else rollout.text
        verdict = rollout.verdict
        is_correct = verdict is not None and verdict.correct
        if name == "reasoning_gym" and verdict and verdict.score is not None:
            return verdict.score
        if name in ("accuracy", "reasoning_gym"):
            return float(is_correct)
        if name == "format":
            return float(reasoning.is_closed_once(text))
        if name == "tag_count":
            return builtin.tag_count_reward(text)
        if name == "reasoning_steps":
            return style.reasoning_steps_reward(text)
        if name == "repetition_penalty":
            return style.repetition_penalty_reward(text)
        if name == "code_format":
            return builtin.code_format_reward(text, problem.row.get("language") or "python")
        assert self.lengths is not None
        return self.lengths.cosine(rollout.completion.length, is_correct)

    def _with_reward(self, rollout: Rollout, values: Sequence[float]) -> Rollout:
        terms = [weight * value for weight, value in zip(self.weights, values, strict=True) if not math.isnan(value)]
        total = math.fsum(terms) if terms else math.nan
        parts, penalty = dict(zip(self.rewards, values, strict=True)), 0.0
        if self.lengths and self.lengths.overlong_factor:
            penalty = parts["overlong"] = self.lengths.penalty(rollout.completion.length)
        outcome = float(rollout.verdict.correct) if rollout.verdict else total
        return replace(rollout, reward_parts=parts, reward=total + penalty, outcome=outcome, episode=None)

    def _arguments(
        self, problems: Sequence[Problem], rollouts: Sequence[Rollout], trainer_state: TrainerState | None
    ) -> dict[str, Any]:
        golds = [problem.answer for problem in problems]
        arguments = {
            "answer": golds,
            "gold": golds,
            "completion_mask": [one.completion.mask or [1] * len(one.completion.ids) for one in rollouts],
            **{name: [problem.row.get(name) for problem in problems] for name in self.columns},
            "prompts": [
                one.conversation.prompt if one.conversation else problem.prompt_for_rewards
                for problem, one in zip(problems, rollouts, strict=True)
            ],
            "completions": list(map(_as_shown, problems, rollouts)),
            "completion_ids": [one.completion.ids for one in rollouts],
            "trainer_state": trainer_state,
        }
        environments = [one.episode.environment if one.episode else None for one in rollouts]
        copied = copy.deepcopy(arguments)  # a function that edits its arguments must not edit the run
        return copied if environments[0] is None else copied | {"environments": environments}


def _replies(codec: PromptCodec, problems: Sequence[Problem], rollouts: Sequence[Rollout]) -> list[str]:
    """Return the part of each rollout that is graded, which leaves out its reasoning and its tool calls."""
    prompts = {ids: codec.decode(ids) for ids in {tuple(one.prompt_ids) for one in rollouts}}
    return [
        one.conversation.answer
        if one.conversation
        else codec.reasoning.reply(one.text, prompts[tuple(one.prompt_ids)], question_text(problem.prompt))
        for problem, one in zip(problems, rollouts, strict=True)
    ]


def _regroup(groups: Sequence[RolloutGroup], rollouts: Iterable[Rollout]) -> list[RolloutGroup]:
    """Return the groups with these rollouts, in order, in place of their own."""
    remaining = iter(rollouts)
    return [replace(group, rollouts=[next(remaining) for _ in group.rollouts]) for group in groups]


def _as_shown(problem: Problem, rollout: Rollout) -> str | Messages:
    """Return the completion as TRL gives it to a reward: as text after a text prompt, and otherwise as messages."""
    if rollout.episode:
        return rollout.episode.messages_for_rewards
    if isinstance(problem.prompt_for_rewards, str):
        return rollout.text
    return [{"role": "assistant", "content": rollout.text}]


def _length_rewards(groups: Sequence[RolloutGroup]) -> list[float]:
    values = []
    for group in groups:
        are_correct = [one.verdict is not None and one.verdict.correct for one in group.rollouts]
        values += style.length_rewards([one.completion.length for one in group.rollouts], are_correct)
    return values


def _columns(problems: Sequence[Problem]) -> dict[str, None]:
    return dict.fromkeys(str(name) for problem in problems for name in problem.row)
