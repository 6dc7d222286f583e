"""The settings of tools and environments, for training and evaluation."""

from typing import Annotated, Any

from pydantic import BeforeValidator

from aapo.config.base import Listed, setting
from aapo.config.code import CodeSettings


class ToolSettings(CodeSettings):
    tools: Annotated[list[Any], Listed, BeforeValidator(lambda value: [] if value is None else value)] = setting(
        [], "Functions that the model may call: python, or file.py:function"
    )
    environment_factory: Any = setting(None, "Makes a rollout's environment, whose methods are tools: file.py:Class")
    max_tool_calling_iterations: int | None = setting(None, "Most turns whose calls are answered; else no limit", ge=0)
    tool_timeout: float = setting(60.0, "Seconds allowed for one call", gt=0, le=1e6)
    concurrent_tools: bool = setting(True, "Call plain tools in threads; off calls them in turn, with no time limit")

    @property
    def has_own_rewards(self) -> bool:
        return bool(self.environment_factory)

    @property
    def needs_question(self) -> bool:
        return not self.environment_factory
