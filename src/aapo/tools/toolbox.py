"""Loading and checking a job's tools and environments."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from aapo.data.messages import ToolSchema
from aapo.data.problems import Problem, ProblemSet, describe_rows
from aapo.errors import AapoError, did_you_mean
from aapo.grading.programs import CodeConfig
from aapo.tools import python
from aapo.tools.environments import Pool, make_environment_reward
from aapo.user_code.bytecode import BytecodeWalker
from aapo.user_code.functions import FunctionOrPath, UserFiles, function_name
from aapo.utils.storage import digest

ENVIRONMENT_COLUMN = "environment"  # If a job has several environments, this column names the one for each row.


@dataclass(frozen=True)
class ToolConfig:
    """The settings of tools and environments."""

    tools: Sequence[FunctionOrPath]
    environment_factory: FunctionOrPath | Mapping[str, FunctionOrPath] | None
    max_tool_calling_iterations: int | None
    tool_timeout: float
    concurrent_tools: bool


class Toolbox:
    """A job's tools and environments, with their JSON schemas and fingerprints. It knows nothing of the model.

    `pools` and `schemas` are keyed by an environment's name. The key is None unless the environments have names.
    """

    def __init__(self, config: ToolConfig, code_config: CodeConfig, files: UserFiles) -> None:
        self.config = config
        # The python tool has its own time limit, so tool_timeout does not apply to it.
        self.untimed_tools = {python.NAME} & {tool for tool in config.tools if isinstance(tool, str)}
        functions = [_load_tool(tool, code_config, files) for tool in config.tools]
        self.functions = {function_name(function): function for function in functions}
        factories = _load_factories(config, files)
        # Fingerprints are taken before any of this code runs, since running may change the values that it holds.
        self.fingerprints = {
            f"tool/{function_name(function) if name is None else name}/{part}": value
            for name, function in [*self.functions.items(), *factories.items()]
            for part, value in BytecodeWalker.fingerprint(function).items()
        }
        self.pools = {name: Pool(factory, config.concurrent_tools) for name, factory in factories.items()}
        self.schemas = {
            name: _build_schemas([*functions, *pool.example.tools.values()]) for name, pool in self.pools.items()
        }
        if not self.pools:
            self.schemas[None] = _build_schemas(functions)
        self.fingerprints["tools"] = digest(list(self.schemas.values()))

    @property
    def rewards(self) -> list[Callable[..., Any]]:
        """One reward function for each class of environment that has a `get_reward` method."""
        pools_by_class: dict[type, list[Pool]] = {}
        for pool in self.pools.values():
            if hasattr(pool.environment_class, "get_reward"):
                pools_by_class.setdefault(pool.environment_class, []).append(pool)
        return [make_environment_reward(pools) for pools in pools_by_class.values()]

    def environment_name(self, problem: Problem) -> str | None:
        """Return the name of the problem's environment, which is its key in `schemas` and `pools`."""
        return None if None in self.schemas else str(problem.row.get(ENVIRONMENT_COLUMN))

    def check_rows(self, data: ProblemSet) -> None:
        """Raise AapoError if the environments have names, and a row names none of them."""
        unknown = [problem.number for problem in data.problems if self.environment_name(problem) not in self.schemas]
        if unknown:
            raise AapoError(
                f"{data.origin}: no environment is known for {describe_rows(unknown)}. "
                f"In a column '{ENVIRONMENT_COLUMN}', give each row one of environment_factory's names: "
                f"{', '.join(map(str, self.pools))}."
            )


def _load_tool(tool: FunctionOrPath, code_config: CodeConfig, files: UserFiles) -> Callable[..., Any]:
    """Return the function for one entry of the `tools` setting: "python", file.py:function, or a callable."""
    if isinstance(tool, str) and tool == python.NAME:
        return python.make_python_tool(code_config.sandbox_limits("The tool 'python'"))
    if isinstance(tool, str) and ":" not in tool:
        raise AapoError(f"Unknown tool '{tool}'.{did_you_mean(tool, [python.NAME])} Use python or file.py:function.")
    return files.load(tool, "tool")


def _load_factories(config: ToolConfig, files: UserFiles) -> dict[str | None, Callable[..., Any]]:
    """Return the job's environment factories by name. A factory that is given alone has the name None."""
    setting = config.environment_factory
    if isinstance(setting, Mapping):
        return {str(name): files.load(factory, "environment_factory") for name, factory in setting.items()}
    return {None: files.load(setting, "environment_factory")} if setting else {}


def _build_schemas(functions: Sequence[Callable[..., Any]]) -> list[ToolSchema]:
    """Return the JSON schema of each tool. Raise AapoError if two tools have the same name."""
    names = [function_name(function) for function in functions]
    if duplicates := [name for name in names if names.count(name) > 1]:
        raise AapoError(f"Two tools are named '{duplicates[0]}'. Rename one.")
    return [_build_schema(function) for function in functions]


def _build_schema(function: Callable[..., Any]) -> ToolSchema:
    """Return the JSON schema that describes a tool to the model, made from its type hints and docstring."""
    from transformers.utils import get_json_schema

    if isinstance(function, partial) or inspect.isclass(function) or not hasattr(function, "__name__"):
        raise AapoError(f"The tool '{function_name(function)}' is not a function or a method. Wrap it in one.")
    try:
        return get_json_schema(function)
    except Exception as error:  # Type hints are evaluated, which may raise anything.
        raise AapoError(
            f"The tool '{function_name(function)}' cannot be described to the model ({error}). Give each argument a "
            "type hint, and a line 'name: what it is' under 'Args:' in a docstring. "
            "If it is a method that the model should not call, start its name with _."
        ) from None
