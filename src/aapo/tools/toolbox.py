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
from aapo.tools.mcp_servers import McpServer, is_mcp_entry
from aapo.tools.schema_tools import normalise_schema, split_schema_entry, with_validation
from aapo.user_code.bytecode import BytecodeWalker
from aapo.user_code.functions import FunctionOrPath, UserFiles, function_name
from aapo.utils.storage import digest

ENVIRONMENT_COLUMN = "environment"  # If a job has several environments, this column names the one for each row.


@dataclass(frozen=True)
class ToolConfig:
    """The settings of tools and environments."""

    tools: Sequence[object]
    environment_factory: FunctionOrPath | Mapping[str, FunctionOrPath] | None
    max_tool_calling_iterations: int | None
    tool_timeout: float
    concurrent_tools: bool


@dataclass(frozen=True)
class _Tool:
    schema: ToolSchema
    call: Callable[..., Any]
    code: Callable[..., Any] | None  # This is fingerprinted. A server's tool is known only by its schema.

    @property
    def name(self) -> str:
        return self.schema["function"]["name"]


class Toolbox:
    """A job's tools and environments, with their JSON schemas and fingerprints. It knows nothing of the model.

    `pools` and `schemas` are keyed by an environment's name. The key is None unless the environments have names.
    """

    def __init__(self, config: ToolConfig, code_config: CodeConfig, files: UserFiles) -> None:
        self.config = config
        # The python tool has its own time limit, so tool_timeout does not apply to it.
        self.untimed_tools = {python.NAME} & {tool for tool in config.tools if isinstance(tool, str)}
        tools = [tool for entry in config.tools for tool in _load_tools(entry, config, code_config, files)]
        self.functions = {tool.name: tool.call for tool in tools}
        code = {tool.name: tool.code for tool in tools if tool.code}
        factories = _load_factories(config, files)
        # Fingerprints are taken before any of this code runs, since running may change the values that it holds.
        self.fingerprints = {
            f"tool/{function_name(function) if name is None else name}/{part}": value
            for name, function in [*code.items(), *factories.items()]
            for part, value in BytecodeWalker.fingerprint(function).items()
        }
        self.pools = {name: Pool(factory, config.concurrent_tools) for name, factory in factories.items()}
        self.schemas = {
            name: _list_schemas([*tools, *map(_function_tool, pool.example.tools.values())])
            for name, pool in self.pools.items()
        }
        if not self.pools:
            self.schemas[None] = _list_schemas(tools)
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
        """Return the problem's key in `schemas` and `pools`: its environment's name, or None if the job names none."""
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


def _load_tools(entry: object, config: ToolConfig, code_config: CodeConfig, files: UserFiles) -> list[_Tool]:
    """Return the tools of one entry of `tools`: "python", a function, a schema with a function, or an MCP server.

    An MCP server is started or connected to here, and its session stays open until `closing_mcp_servers` ends it.
    """
    if is_mcp_entry(entry):
        server = McpServer(str(entry), config.tool_timeout)
        return [
            _Tool(schema, with_validation(schema, server.function(schema["function"]["name"])), None)
            for schema in server.schemas
        ]
    if parts := split_schema_entry(entry):
        schema, function = normalise_schema(parts[0]), files.load(parts[1], "tool")
        return [_Tool(schema, with_validation(schema, function), function)]
    if isinstance(entry, str) and entry == python.NAME:
        return [_function_tool(python.make_python_tool(code_config.sandbox_limits("The tool 'python'")))]
    if isinstance(entry, str) and ":" not in entry:
        hint = did_you_mean(entry, [python.NAME])
        raise AapoError(
            f"Unknown tool '{entry}'.{hint} Use python or file.py:function, or mcp: before a URL or a command."
        )
    return [_function_tool(files.load(entry, "tool"))]


def _function_tool(function: Callable[..., Any]) -> _Tool:
    """Return the tool for a Python function, with a schema made from its type hints and docstring."""
    return _Tool(_build_schema(function), function, function)


def _load_factories(config: ToolConfig, files: UserFiles) -> dict[str | None, Callable[..., Any]]:
    """Return the job's environment factories by name. A factory that is given alone has the name None."""
    setting = config.environment_factory
    if isinstance(setting, Mapping):
        return {str(name): files.load(factory, "environment_factory") for name, factory in setting.items()}
    return {None: files.load(setting, "environment_factory")} if setting else {}


def _list_schemas(tools: Sequence[_Tool]) -> list[ToolSchema]:
    """Return the JSON schema of each tool. Raise AapoError if two tools have the same name."""
    names = [tool.name for tool in tools]
    if duplicates := [name for name in names if names.count(name) > 1]:
        raise AapoError(f"Two tools are named '{duplicates[0]}'. Rename one.")
    return [tool.schema for tool in tools]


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
