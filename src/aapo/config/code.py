"""The settings for running code that the model wrote, in evaluation and in rewards."""

from aapo.config.base import Settings
from aapo.config.fields import Section, setting


class CodeSettings(Settings):
    allow_code_execution: bool = setting(
        False, Section.TOOLS, "Allow code that the model writes to run on this machine."
    )
    code_timeout: float = setting(6.0, Section.TOOLS, "Seconds allowed for one test of the model's code.", gt=0)
    code_memory_mb: int = setting(2048, Section.TOOLS, "Megabytes allowed for one test of the model's code.", ge=64)
    code_runner: str | None = setting(
        None,
        Section.TOOLS,
        "Command that starts Python for the model's code, such as in a container. By default, bubblewrap is used.",
    )
