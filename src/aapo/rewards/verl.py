"""Users' reward functions with the signature of verl's `compute_score`, which scores one completion at a time."""

import copy
import inspect
import math
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future
from typing import Any

from aapo.data.problems import Problem
from aapo.rewards.custom import CustomReward
from aapo.rewards.external import RewardRequest, RewardResult
from aapo.rewards.reward_log import as_json_value
from aapo.rollouts.types import Rollout


def has_verl_signature(function: Callable[..., Any]) -> bool:
    """Return whether the function takes `solution_str`, as verl's do, in place of TRL's `completions`."""
    parameters = inspect.signature(function).parameters
    return "solution_str" in parameters and "completions" not in parameters


class VerlReward(CustomReward):
    """A `compute_score` function. It returns a number, or a dict with the key "score" and others that are logged."""

    always_passed = ("data_source", "solution_str", "ground_truth", "extra_info")
    result_advice = 'Return a finite number, None, or a dict that has one of those under "score".'

    def columns_read(self, columns: Collection[str]) -> set[str]:
        """Return all the columns, since any of them may hold the ground truth."""
        return set(columns)  # Any of them may hold the ground truth.

    def start(self, request: RewardRequest) -> Future[list[RewardResult]]:
        """Call the function once for each rollout, and return a future of the results.

        This blocks unless the reward runs in the background.
        """
        pairs = zip(request.problems, request.rollouts, strict=True)
        calls = [self._arguments(problem, rollout, request.columns) for problem, rollout in pairs]
        return self._start_calls(calls, lambda returned: list(map(self._to_result, returned)))

    def _arguments(self, problem: Problem, rollout: Rollout, columns: Collection[str]) -> dict[str, Any]:
        """Return verl's four arguments, and the value of any column that the function has a parameter for."""
        row: dict[str, Any] = {"answer": problem.answer, "gold": problem.answer, "dataset_name": problem.dataset}
        row |= dict.fromkeys(columns) | dict(problem.row)
        reward_model = row.get("reward_model")
        holder = reward_model if isinstance(reward_model, Mapping) else row
        stored_gold = (problem.answer or None) if problem.stored_gold is None else problem.stored_gold
        arguments = {name: value for name, value in row.items() if name in self._parameters} | {
            "data_source": row.get("data_source") or problem.dataset or None,
            "solution_str": rollout.text,
            "ground_truth": holder.get("ground_truth", stored_gold),
            "extra_info": row.get("extra_info") or {},
        }
        return copy.deepcopy(arguments)

    def _to_result(self, returned: Any) -> RewardResult:
        """Turn what one call returned into a result, or raise AapoError if it holds no usable score.

        A dict's other entries go to the rollout's row, and those that are numbers become metrics too.
        """
        details = dict(returned) if isinstance(returned, Mapping) else {"score": returned}
        try:
            score = details.pop("score")
            value = math.nan if score is None else float(score)
        except (KeyError, TypeError, ValueError):
            raise self._bad_result_error(f"returned {returned!r:.80}") from None
        extra = {str(name): as_json_value(item) for name, item in details.items()}
        metrics = {name: float(item) for name, item in extra.items() if isinstance(item, int | float)}
        return RewardResult(self._to_floats([value], 1)[0], metrics, extra)
