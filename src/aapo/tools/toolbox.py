"""A job's tools and environments, loaded and checked."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from aapo.data.messages import Schema
from aapo.data.problems import Problem, ProblemSet, describe_rows
from aapo.errors import AapoError, did_you_mean
from aapo.grading.programs import CodeConfig
from aapo.tools import python
from aapo.tools.environments import Pool, reward_of
from aapo.user_code.fingerprint import fingerprint
from aapo.user_code.functions import UserFiles, name_of
from aapo.utils.storage import digest

COLUMN = "environment"  # names a row's environment, if there are several


@dataclass(frozen=True)
class ToolConfig:
    tools: Sequence[Any]
    environment_factory: Any
    max_tool_calling_iterations: int | None
    tool_timeout: float
    concurrent_tools: bool


class Toolbox:
    def __init__(self, rules: ToolConfig, code: CodeConfig, files: UserFiles) -> None:
        self.rules = rules
        self.untimed = {python.NAME} & {one for one in rules.tools if isinstance(one, str)}  # it has its own limit
        functions = [_load_tool(given, code, files) for given in rules.tools]
        self.functions = {name_of(function): function for function in functions}
        given = rules.environment_factory
        named: dict[str | None, Any] = {None: given} if given else {}
        if isinstance(given, Mapping):
            named = {str(name): one for name, one in given.items()}
        factories = {name: files.load(one, "environment_factory") for name, one in named.items()}
        # Before any of them runs, and so changes what it holds.
        self.fingerprints = {
            f"tool/{name_of(one) if name is None else name}/{part}": value
            for name, one in [*self.functions.items(), *factories.items()]
            for part, value in fingerprint(one).items()
        }
        self.pools = {name: Pool(factory, rules.concurrent_tools) for name, factory in factories.items()}
        self.schemas: dict[str | None, list[Schema]] = {
            name: _schemas([*functions, *pool.example.tools.values()]) for name, pool in self.pools.items()
        } or {None: _schemas(functions)}
        self.fingerprints["tools"] = digest(list(self.schemas.values()))

    @property
    def rewards(self) -> list[Callable[..., Any]]:
        """One for each class of environment that has `get_reward`."""
        kinds = dict.fromkeys(pool.kind for pool in self.pools.values() if hasattr(pool.kind, "get_reward"))
        return [reward_of([pool for pool in self.pools.values() if pool.kind is kind]) for kind in kinds]

    def kind_of(self, problem: Problem) -> str | None:
        """Its key in `schemas` and `pools`."""
        return None if None in self.schemas else str(problem.row.get(COLUMN))

    def check_rows(self, found: ProblemSet) -> None:
        if strays := [problem.number for problem in found.problems if self.kind_of(problem) not in self.schemas]:
            raise AapoError(
                f"{found.origin}: no environment is known for {describe_rows(strays)}. In a column '{COLUMN}', give "
                f"each row one of environment_factory's names: {', '.join(map(str, self.pools))}."
            )


def _load_tool(given: Any, code: CodeConfig, files: UserFiles) -> Callable[..., Any]:
    if isinstance(given, str) and given == python.NAME:
        return python.python_tool(code.limits("The tool 'python'"))
    if isinstance(given, str) and ":" not in given:
        raise AapoError(f"Unknown tool '{given}'.{did_you_mean(given, [python.NAME])} Use python or file.py:function.")
    return files.load(given, "tool")


def _schemas(functions: Sequence[Callable[..., Any]]) -> list[Schema]:
    names = list(map(name_of, functions))
    if twice := [name for name in names if names.count(name) > 1]:
        raise AapoError(f"Two tools are named '{twice[0]}'. Rename one.")
    return list(map(_schema, functions))


def _schema(function: Callable[..., Any]) -> Schema:
    from transformers.utils import get_json_schema

    if isinstance(function, partial) or inspect.isclass(function) or not hasattr(function, "__name__"):
        raise AapoError(f"The tool '{name_of(function)}' is not a function or a method. Wrap it in one.")
    try:
        return get_json_schema(function)
    except Exception as error:  # hints are evaluated, which may raise anything
        raise AapoError(
            f"The tool '{name_of(function)}' cannot be described to the model ({error}). Give each argument a type "
            "hint, and a line 'name: what it is' under 'Args:' in a docstring. "
            "A method whose name starts with _ is no tool."
        ) from None
