"""The settings of tools and environments, for training and evaluation."""

from typing import Annotated, Any

from pydantic import BeforeValidator

from aapo.config.code import CodeSettings
from aapo.config.fields import CommaSeparated, Section, setting

_NoneIsEmpty = BeforeValidator(lambda value: [] if value is None else value)


class ToolSettings(CodeSettings):
    tools: Annotated[list[Any], CommaSeparated, _NoneIsEmpty] = setting(
        [], Section.TOOLS, "Functions that the model may call. Each is the built-in python, or file.py:function."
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
        "Run tools that are not async in threads. If false, they run in turn on the main thread, with no time limit.",
    )

    @property
    def has_own_rewards(self) -> bool:
        """Whether the user's own code may score the completions, as an environment can."""
        return bool(self.environment_factory)

    @property
    def needs_question(self) -> bool:
        """Whether every row must hold a question. An environment may ask its own."""
        return not self.environment_factory
