"""What makes two evaluations the same one, so that the second resumes the first."""

import re
from pathlib import Path
from typing import Any

from aapo.config.evaluation import EvalSettings
from aapo.runs.evaluations import EvalFolder
from aapo.tools.toolbox import Toolbox
from aapo.utils.storage import digest

# These settings decide what is sampled and how it is graded, so an evaluation resumes only if they are unchanged.
_ALWAYS_INCLUDED = [
    *("dtype", "seed", "system_prompt", "chat_template_kwargs", "temperature", "top_p", "top_k"),
    *("num_generations", "max_prompt_length", "max_completion_length", "limit", "num_fewshot"),
    *("server_url", "server_model", "code_timeout", "code_memory_mb"),
]
# So do these, but they are left out at their defaults. Add new settings here, so that no folder's name changes.
_INCLUDED_UNLESS_DEFAULT = [
    *("chat_template", "continue_final_message", "prompt_template", "stop", "load_in_4bit"),
    *("template_date", "grade_truncated", "build_prompt", "trl_prompts"),
]

# An identity that leaves out one of these keys has this value for it.
IDENTITY_DEFAULTS: dict[str, Any] = {
    name: field.default for name, field in EvalSettings.model_fields.items() if name in _INCLUDED_UNLESS_DEFAULT
} | {"tools": []}


def evaluation_identity(settings: EvalSettings, model: str, toolbox: Toolbox | None = None) -> dict[str, Any]:
    """Return the values that must be the same for an evaluation to resume. `model` is the model's fingerprint."""
    values = {"model": model, **{name: getattr(settings, name) for name in _ALWAYS_INCLUDED}}
    for name in _INCLUDED_UNLESS_DEFAULT:
        if getattr(settings, name) != IDENTITY_DEFAULTS[name]:
            values[name] = getattr(settings, name)
    if toolbox:
        values["tools"] = digest(toolbox.fingerprints, settings.max_tool_calling_iterations)
    return values


def choose_folder(settings: EvalSettings, identity_values: dict[str, Any]) -> EvalFolder:
    """Return the folder that `output_dir` names, or else one named after the model and a hash of the identity."""
    name = re.sub(r"[^\w.-]+", "-", "-".join(Path(settings.model).parts[-2:])).strip("-.")
    return EvalFolder(settings.output_dir or Path("evals", f"{name}-{digest(identity_values)[:8]}"))
