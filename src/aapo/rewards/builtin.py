"""The rewards that `reward_funcs` can name, and DAPO's length penalty. Lengths count sampled tokens.

To add a reward, write a function from `RewardInputs` to one number for each rollout, and list it in `BUILT_IN_REWARDS`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from aapo.data.problems import Problem
from aapo.grading.extract.reasoning import ReasoningParser
from aapo.grading.grader import Verdict
from aapo.rewards import code, style
from aapo.sandbox.run import Limits


def overlong_penalty(length: int, limit: int, buffer: int, factor: float) -> float:
    """Return DAPO's penalty: 0 until `buffer` tokens before the limit, then falling linearly to `-factor` at it."""
    return min(0.0, -factor * (length - (limit - buffer)) / buffer)


@dataclass(frozen=True)
class LengthRewardConfig:
    """The settings of the cosine reward and of DAPO's length penalty."""

    max_completion_length: int
    cosine_min_value_correct: float
    cosine_max_value_correct: float
    cosine_min_value_wrong: float
    cosine_max_value_wrong: float
    cosine_max_len: int | None
    overlong_factor: float
    overlong_buffer: int | None

    def cosine(self, length: int, is_correct: bool) -> float:
        """Return the AAPO paper's cosine reward (Equation 10) for a completion of this many tokens.

        Between length 0 and the limit, a correct answer's reward goes from its max value to its min value along a half
        cosine. A wrong answer's goes from its min value to its max value.
        """
        if is_correct:
            shortest, longest = self.cosine_max_value_correct, self.cosine_min_value_correct
        else:
            shortest, longest = self.cosine_min_value_wrong, self.cosine_max_value_wrong
        limit = self.cosine_max_len or self.max_completion_length
        brevity = (1 + math.cos(math.pi * min(length / limit, 1))) / 2
        return longest + (shortest - longest) * brevity

    def penalty(self, length: int) -> float:
        """Return DAPO's penalty for this many tokens, which falls from 0 to `-overlong_factor` at the length limit.

        It falls over the last `overlong_buffer` tokens, or over a fifth of the limit if that is not set.
        """
        limit = self.max_completion_length
        return overlong_penalty(length, limit, self.overlong_buffer or max(1, limit // 5), self.overlong_factor)


@dataclass(frozen=True)
class RewardInputs:
    """All that a built-in reward can look at. The first five lists have one item for each rollout."""

    problems: list[Problem]
    texts: list[str]  # These are the completions. With tools, each is the last turn, so a tool's reply earns nothing.
    replies: list[str]  # These are the same without their reasoning and tool calls.
    lengths: list[int]
    verdicts: list[Verdict | None]  # These are None unless one of the job's rewards has `needs_verdict`.
    groups: list[slice]  # Each of these selects the rollouts of one prompt from the lists above.
    reasoning_parser: ReasoningParser
    length_config: LengthRewardConfig
    sandbox_limits: Limits | None = None  # Only a reward with `runs_code` gets these.

    @property
    def are_correct(self) -> list[bool]:
        """Whether each rollout's answer is correct. One that was not graded counts as wrong."""
        return [verdict is not None and verdict.correct for verdict in self.verdicts]


@dataclass(frozen=True)
class BuiltInReward:
    """A reward's name and function, and what it needs from the job."""

    name: str
    function: Callable[[RewardInputs], list[float]]  # It returns NaN for a rollout that it does not apply to.
    needs_verdict: bool = False  # The answers are then graded, so the dataset must have gold answers.
    runs_code: bool = False  # The user must then set allow_code_execution.
    column: str | None = None  # The function reads this column, so a run cannot resume if the column has changed.
    # This is called before training with the reward's name, a set of problems and that set's name.
    check_problems: Callable[[str, Sequence[Problem], str], None] | None = None
    sandbox_limits: Limits | None = None  # `RewardLoader` fills these in.

    scores_each_group = runs_in_background = False  # See `ExternalReward`.


def accuracy_reward(inputs: RewardInputs) -> list[float]:
    """Return 1 for each correct answer, and 0 for each wrong one."""
    return [float(is_correct) for is_correct in inputs.are_correct]


def format_reward(inputs: RewardInputs) -> list[float]:
    """Return 1 for each completion that closes its reasoning exactly once. </think> must be on a line of its own."""
    return [float(inputs.reasoning_parser.is_closed_once(text)) for text in inputs.texts]


def cosine_reward(inputs: RewardInputs) -> list[float]:
    """Return the paper's cosine reward, which depends on each answer's length and on whether it is correct."""
    return list(map(inputs.length_config.cosine, inputs.lengths, inputs.are_correct))


def code_reward(inputs: RewardInputs) -> list[float]:
    """Return the share of its row's tests that each completion's code passes, or NaN if the row has no Python tests."""
    assert inputs.sandbox_limits is not None
    return code.score_code(inputs.problems, inputs.replies, inputs.sandbox_limits, is_binary=False)


def binary_code_reward(inputs: RewardInputs) -> list[float]:
    """Return 1 for each completion whose code passes all of its row's tests, else 0, or NaN without Python tests."""
    assert inputs.sandbox_limits is not None
    return code.score_code(inputs.problems, inputs.replies, inputs.sandbox_limits, is_binary=True)


def code_format_reward(inputs: RewardInputs) -> list[float]:
    """Return 1 for each completion that reasons, and then answers with a block of code in its row's language."""
    languages = [problem.row.get("language") or "python" for problem in inputs.problems]
    return list(map(style.score_code_format, inputs.texts, languages))


def length_reward(inputs: RewardInputs) -> list[float]:
    """Return a score from 0.5 for each group's shortest completion to -0.5 for its longest.

    A wrong answer gets at most 0.
    """
    are_correct = inputs.are_correct
    return [
        score for group in inputs.groups for score in style.score_brevity(inputs.lengths[group], are_correct[group])
    ]


def reasoning_gym_reward(inputs: RewardInputs) -> list[float]:
    """Return the partial credit that reasoning-gym gave each answer. For other problems, fall back to accuracy."""
    return [
        verdict.score if verdict and verdict.score is not None else float(is_correct)
        for verdict, is_correct in zip(inputs.verdicts, inputs.are_correct, strict=True)
    ]


def _for_each_text(score: Callable[[str], float]) -> Callable[[RewardInputs], list[float]]:
    """Turn a function that scores one completion's text into a built-in reward's function."""
    return lambda inputs: [score(text) for text in inputs.texts]


# Messages list the names in this order.
BUILT_IN_REWARDS = {
    reward.name: reward
    for reward in [
        BuiltInReward("accuracy", accuracy_reward, needs_verdict=True),
        BuiltInReward("format", format_reward),
        BuiltInReward("cosine", cosine_reward, needs_verdict=True),
        BuiltInReward("tag_count", _for_each_text(style.score_tag_count)),
        BuiltInReward("code", code_reward, runs_code=True, column=code.TESTS_COLUMN, check_problems=code.check_tests),
        BuiltInReward(
            "binary_code", binary_code_reward, runs_code=True, column=code.TESTS_COLUMN, check_problems=code.check_tests
        ),
        BuiltInReward("code_format", code_format_reward, column="language"),
        BuiltInReward("reasoning_steps", _for_each_text(style.score_reasoning_steps)),
        BuiltInReward("repetition_penalty", _for_each_text(style.score_repetition)),
        BuiltInReward("length", length_reward, needs_verdict=True),
        BuiltInReward("reasoning_gym", reasoning_gym_reward, needs_verdict=True),
    ]
}
BUILT_IN_REWARD_NAMES = tuple(BUILT_IN_REWARDS)
CODE_REWARD_NAMES = tuple(name for name, reward in BUILT_IN_REWARDS.items() if reward.runs_code)
COLUMN_BY_REWARD = {name: reward.column for name, reward in BUILT_IN_REWARDS.items() if reward.column}
