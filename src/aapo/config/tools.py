"""The settings of tools and environments, for training and evaluation."""

from typing import Annotated, Any

from pydantic import BeforeValidator

from aapo.config.code import CodeSettings
from aapo.config.fields import CommaSeparated, Section, setting

# `aapo eval` and `aapo chat` take these from a run. They never take allow_code_execution, which only the user can give.
INHERITED_TOOL_SETTINGS = (
    *("tools", "environment_factory", "max_tool_calling_iterations", "tool_timeout", "concurrent_tools"),
    *("code_timeout", "code_memory_mb", "code_runner"),
)
_NoneIsEmpty = BeforeValidator(lambda value: [] if value is None else value)


class ToolSettings(CodeSettings):
    tools: Annotated[list[Any], CommaSeparated, _NoneIsEmpty] = setting(
        [],
        Section.TOOLS,
        "Functions that the model may call. Each is the built-in python, file.py:function, "
        "a mapping with a schema and a function, or mcp: followed by a server's URL or command.",
    )
    environment_factory: Any = setting(
        None, Section.TOOLS, "Class that makes each rollout's environment, as file.py:Class. Its methods are tools."
    )
    max_tool_calling_iterations: int | None = setting(
        None, Section.TOOLS, "Most turns of a rollout whose tool calls are run. By default, there is no limit.", ge=0
    )
    tool_timeout: float = setting(60.0, Section.TOOLS, "Seconds allowed for one tool call.", gt=0, le=1e6)
    concurrent_tools: bool = setting(
        True,
        Section.TOOLS,
        "Run tools that are not async in threads. If false, they run one after another, with no time limit.",
    )

    @property
    def brings_own_task(self) -> bool:
        """Whether the user's code may ask the questions and give the rewards, as an environment or an agent can."""
        return bool(self.environment_factory)

    @property
    def has_own_rewards(self) -> bool:
        """Whether an environment or an agent may score the completions."""
        return self.brings_own_task

    @property
    def needs_question(self) -> bool:
        """Whether every row must hold a question, as it must unless there is an environment or an agent."""
        return not self.brings_own_task
