"""The settings of `aapo chat`."""

from typing import Any

from pydantic import create_model

from aapo.config.base import ModelSettings, Settings
from aapo.config.fields import PathText, Section, setting
from aapo.config.tools import INHERITED_TOOL_SETTINGS, ToolSettings

# A model from a run takes these from its recipe. Permissions to run code are not among them: only the user gives those.
FROM_THE_RUN = (
    *("system_prompt", "chat_template", "chat_template_kwargs", "template_date", "prompt_template", "trl_prompts"),
    *("reader_version", "stop", "temperature", "top_p", "top_k", "max_completion_length"),
    *INHERITED_TOOL_SETTINGS,
)
_FROM_FLAGS_ONLY = (
    *("model", "model_revision", "trust_remote_code", "device", "dtype", "load_in_4bit", "seed"),
    *("system_prompt_file", "columns", "allow_code_execution"),
)


class ChatSettings(ToolSettings, ModelSettings):
    """The settings of `aapo chat`. Those that it inherits for reading datasets get no flag in `ChatFlags`."""

    model: PathText = setting(..., Section.MODEL, "A run's folder, one of its checkpoints, or any model.")
    seed: int = setting(42, Section.SAMPLING, "Random seed for sampling and for an environment.", ge=0)
    prompt_template: str | None = setting(
        None, Section.PROMPTS, "Text of the prompt, with a column's name in braces where each line of yours goes."
    )
    columns: dict[str, Any] = setting(
        {}, Section.PROMPTS, "Values of any further columns that prompt_template or an environment's reset reads."
    )
    temperature: float = setting(1.0, Section.SAMPLING, "Sampling temperature. 0 is greedy decoding.", ge=0)
    top_p: float = setting(
        1.0, Section.SAMPLING, "Sample only among the likeliest tokens whose probabilities sum to this.", gt=0, le=1
    )
    max_completion_length: int = setting(512, Section.SAMPLING, "Most tokens in a completion.", ge=1)


_flag_fields: dict[str, Any] = {
    name: (field.annotation, field)
    for name, field in ChatSettings.model_fields.items()
    if name in (*FROM_THE_RUN, *_FROM_FLAGS_ONLY)
}
ChatFlags: type[Settings] = create_model("ChatFlags", __base__=Settings, **_flag_fields)
