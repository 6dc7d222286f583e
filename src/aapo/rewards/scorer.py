"""The weighted sum of a run's rewards."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from aapo.config.training import TrainSettings
from aapo.data.problems import Problem
from aapo.data.prompts import PromptCodec
from aapo.grading.grader import Grader, Verdict
from aapo.rewards import builtin
from aapo.rewards.custom import CustomReward
from aapo.sampling.protocol import Completion


@dataclass(frozen=True)
class Sample:
    completion: Completion
    text: str
    verdict: Verdict | None
    parts: dict[str, float]  # each reward before weighting; NaN where it does not apply
    reward: float  # NaN if no reward applies
    outcome: float  # what dynamic sampling compares: the verdict, or else the reward before the penalty


class Scorer:
    def __init__(self, settings: TrainSettings) -> None:
        self.settings = settings
        self.grader = Grader(settings.grader_timeout)
        self.needs_answer = any(given in builtin.NEED_A_VERDICT for given in settings.reward_funcs)
        self.rewards: dict[str, str | CustomReward] = {}
        for given in settings.reward_funcs:
            reward = given if given in builtin.NAMES else CustomReward(given)
            name = reward if isinstance(reward, str) else reward.name
            self.rewards[f"{name}_{len(self.rewards) + 1}" if name in self.rewards else name] = reward
        self.weights = settings.reward_weights or [1.0] * len(self.rewards)
        self.columns: dict[str, None] = {}

    def expect(self, problems: Sequence[Problem]) -> None:
        """Learn the dataset's columns, and check that users' functions ask for no others."""
        self.columns = dict.fromkeys(str(name) for problem in problems for name in problem.row)
        for reward in self.rewards.values():
            if isinstance(reward, CustomReward):
                reward.check_arguments({**self.columns, "answer": None, "gold": None})

    def score(
        self,
        codec: PromptCodec,
        prompts: Sequence[tuple[Problem, Sequence[int]]],
        groups: Sequence[Sequence[Completion]],
        step: int,
    ) -> list[list[Sample]]:
        completions = [completion for group in groups for completion in group]
        if not completions:
            return []
        owners = [prompt for prompt, group in zip(prompts, groups, strict=True) for _ in group]
        problems = [problem for problem, _ in owners]
        texts = [codec.decode(completion.ids) for completion in completions]
        verdicts: Sequence[Verdict | None] = [None] * len(texts)
        if self.needs_answer:
            thinking = [codec.opens_thinking(ids) for _, ids in owners]
            verdicts = self.grader.grade(texts, [problem.golds for problem in problems], thinking)
        columns = [
            reward(self._arguments(problems, texts, completions, step))
            if isinstance(reward, CustomReward)
            else [self._built_in(reward, *each) for each in zip(completions, texts, verdicts, strict=True)]
            for reward in self.rewards.values()
        ]
        samples = map(self._combine, completions, texts, verdicts, zip(*columns, strict=True))
        return [[next(samples) for _ in group] for group in groups]

    def _built_in(self, name: str, completion: Completion, text: str, verdict: Verdict | None) -> float:
        settings, correct = self.settings, verdict is not None and verdict.correct
        if name == "accuracy":
            return float(correct)
        if name == "format":
            return builtin.format_reward(text)
        if correct:
            ends = settings.cosine_max_value_correct, settings.cosine_min_value_correct
        else:
            ends = settings.cosine_min_value_wrong, settings.cosine_max_value_wrong
        limit = settings.cosine_max_len or settings.max_completion_length
        return builtin.cosine_reward(len(completion.ids), limit, *ends)

    def _combine(self, completion: Completion, text: str, verdict: Verdict | None, values: Sequence[float]) -> Sample:
        terms = [weight * value for weight, value in zip(self.weights, values, strict=True) if not math.isnan(value)]
        total = math.fsum(terms) if terms else math.nan
        parts, penalty = dict(zip(self.rewards, values, strict=True)), 0.0
        if factor := self.settings.overlong_factor:
            limit = self.settings.max_completion_length
            buffer = self.settings.overlong_buffer or max(1, limit // 5)
            penalty = parts["overlong"] = builtin.overlong_penalty(len(completion.ids), limit, buffer, factor)
        return Sample(completion, text, verdict, parts, total + penalty, float(verdict.correct) if verdict else total)

    def _arguments(
        self, problems: Sequence[Problem], texts: Sequence[str], completions: Sequence[Completion], step: int
    ) -> dict[str, Any]:
        golds = [problem.answer for problem in problems]
        arguments = {
            "answer": golds,
            "gold": golds,
            **{name: [problem.row.get(name) for problem in problems] for name in self.columns},
            "prompts": [problem.prompt for problem in problems],
            "completions": [
                text if isinstance(problem.prompt, str) else [{"role": "assistant", "content": text}]
                for problem, text in zip(problems, texts, strict=True)
            ],
            "completion_ids": [completion.ids for completion in completions],
            "trainer_state": SimpleNamespace(global_step=step - 1, max_steps=self.settings.max_steps),
        }
        return copy.deepcopy(arguments)  # a function that edits its arguments must not edit the run
