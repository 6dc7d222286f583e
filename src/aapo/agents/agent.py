"""The user's agent function: loading and checking it, and judging how its episodes went."""

import copy
import inspect
import math
from collections.abc import Awaitable, Collection, Sequence
from dataclasses import dataclass
from inspect import Parameter
from typing import Any

from aapo.data.problems import ProblemSet
from aapo.data.rows import Row
from aapo.errors import AapoError, did_you_mean
from aapo.user_code.functions import FunctionOrPath, UserFiles, accepted_arguments, function_name
from aapo.user_code.source import SourceWalker
from aapo.utils.console import notice, warn_once


@dataclass(frozen=True)
class AgentConfig:
    agent: FunctionOrPath
    agent_timeout: float
    reward_funcs: Sequence[object]


@dataclass(frozen=True)
class AgentResult:
    """How the agent function ended in one episode: with a reward, with another value, or with an error."""

    reward: float = math.nan  # This is NaN unless it returned a number.
    returned: str = ""  # If it returned something else than a number, this shows what.
    error: str | None = None  # If it raised or timed out, this says how in one line.
    traceback: str = ""
    has_tools: bool = False  # It offered the model tools.


class Agent:
    """An `async def agent(client, **row)`, with its name and its fingerprint."""

    def __init__(self, config: AgentConfig, files: UserFiles) -> None:
        self.config = config
        self._function = files.load(config.agent, "agent")
        self.name = function_name(self._function)
        parameters = list(inspect.signature(self._function).parameters.values())
        takes_client = parameters and parameters[0].kind not in (Parameter.KEYWORD_ONLY, Parameter.VAR_KEYWORD)
        if not (_may_be_async(self._function) and takes_client):
            raise AapoError(f"The agent '{self.name}' must be defined as: async def {self.name}(client, **row)")
        self._client_name, self._row_parameters = parameters[0].name, parameters[1:]
        self.fingerprint = SourceWalker.fingerprint(self._function)  # It is taken before the function can change state.
        self._has_shown_traceback = False

    def __call__(self, client: object, row: Row) -> Awaitable[Any]:
        """Call the function with a copy of the columns that it takes."""
        columns = {str(name): value for name, value in row.items() if name != self._client_name}
        return self._function(client, **copy.deepcopy(accepted_arguments(self._function, columns)))

    def columns_read(self, columns: Collection[str]) -> set[str]:
        """Return those of the columns that the agent function accepts as arguments."""
        return set(accepted_arguments(self._function, dict.fromkeys(columns)))

    def check_rows(self, data: ProblemSet) -> None:
        """Raise if the function requires an argument that is not a column of the data."""
        columns = list(dict.fromkeys(str(name) for problem in data.problems for name in problem.row))
        for parameter in self._row_parameters:
            is_named = parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
            if is_named and parameter.default is parameter.empty and parameter.name not in columns:
                raise AapoError(
                    f"The agent '{self.name}' needs '{parameter.name}', which is not a column of {data.origin}."
                    f"{did_you_mean(parameter.name, columns)} The columns are: {', '.join(columns)}. "
                    f"The client comes first, and then the columns by name, as in {self.name}(client, **row)."
                )

    def check_results(self, results: Sequence[AgentResult]) -> None:
        """Raise if most of these episodes failed, or if neither the agent nor `reward_funcs` gives them a reward.

        Print the traceback of the agent's first failure, and warn if only some of the episodes returned a number.
        """
        failed = [result for result in results if result.error]
        if failed and not self._has_shown_traceback:
            self._has_shown_traceback = True
            notice(
                f"The agent '{self.name}' failed, so that rollout has no reward. "
                f"Further failures are only counted, as agent_failures.\n{failed[0].traceback}"
            )
        if 2 * len(failed) > len(results):
            raise AapoError(
                f"The agent '{self.name}' failed in {len(failed)} of {len(results)} rollouts, first with "
                f"{str(failed[0].error).removesuffix('.')}. Fix it, and run the same command again. "
                "To resume a training run after an edit, add --allow-changes."
            )
        self._check_rewards([result for result in results if not result.error])

    def _check_rewards(self, results: Sequence[AgentResult]) -> None:
        """Warn if only some episodes returned a number, and raise if none did and there is no other reward."""
        unrewarded = [result for result in results if math.isnan(result.reward)]
        if not unrewarded:
            return
        returned = unrewarded[0].returned or "NaN"
        if len(unrewarded) < len(results):
            warn_once(
                f"the agent '{self.name}' returned a number in some rollouts and no number in others, which get no "
                "reward from it. If those are losses, return a low number for them, such as 0."
            )
        elif not self.config.reward_funcs:
            raise AapoError(
                f"The agent '{self.name}' returned no number in a whole batch, but values such as {returned}, and "
                "reward_funcs is empty. Return the reward on every path, or set reward_funcs, such as to accuracy."
            )
        elif returned.startswith("{"):
            warn_once(f"the agent '{self.name}' returns a dict, which is ignored. Only a number is a reward.")


def _may_be_async(function: Any) -> bool:
    """Return whether the function, the one that it wraps or its `__call__` is async, or whether it is a lambda."""
    candidates = (function, inspect.unwrap(function), type(function).__call__)
    return any(map(inspect.iscoroutinefunction, candidates)) or function_name(function) == "<lambda>"
