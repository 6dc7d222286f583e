"""The settings of an agent, for training and evaluation."""

from typing import Any, Self

from pydantic import model_validator

from aapo.config.fields import Section, setting
from aapo.config.tools import ToolSettings
from aapo.errors import AapoError


class AgentSettings(ToolSettings):
    agent: Any = setting(
        None, Section.TOOLS, "Async function that plays each rollout through an OpenAI client, as file.py:function."
    )
    agent_timeout: float = setting(
        300.0, Section.TOOLS, "Seconds allowed for one rollout of the agent, apart from the model's time.", gt=0, le=1e6
    )

    @model_validator(mode="after")
    def _check_agent_is_alone(self) -> Self:
        """Raise if an agent is set together with tools, an environment or a limit on tool calls."""
        for name in ("tools", "environment_factory", "max_tool_calling_iterations"):
            if self.agent and getattr(self, name):
                raise AapoError(f"An agent runs its own loop and offers its own tools. Remove {name}, or agent.")
        return self

    @property
    def brings_own_task(self) -> bool:
        """Whether there is an agent or an environment, which may ask the questions and give the rewards."""
        return bool(self.agent) or super().brings_own_task
