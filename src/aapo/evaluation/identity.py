"""What makes two evaluations the same one, so that the second resumes the first."""

import re
from pathlib import Path
from typing import Any

from aapo.config.evaluation import EvalSettings
from aapo.runs.evaluations import EvalFolder
from aapo.tools.toolbox import Toolbox
from aapo.utils.console import notice
from aapo.utils.storage import digest

# The settings that decide what is sampled and how it is judged. Resuming needs the same.
DECISIVE = ["dtype", "seed", "system_prompt", "chat_template_kwargs", "temperature", "top_p", "top_k"]
DECISIVE += ["num_generations", "max_prompt_length", "max_completion_length", "limit", "num_fewshot"]
DECISIVE += ["server_url", "server_model", "code_timeout", "code_memory_mb"]
# These count only where they are changed, so that folders from before them keep their names.
DECISIVE_IF_CHANGED = ["chat_template", "continue_final_message", "prompt_template", "stop", "load_in_4bit"]
DECISIVE_IF_CHANGED += ["template_date", "grade_truncated", "build_prompt", "trl_prompts"]

DEFAULTS = {name: field.default for name, field in EvalSettings.model_fields.items() if name in DECISIVE_IF_CHANGED}
DEFAULTS["tools"] = []


def identity(settings: EvalSettings, model: str, toolbox: Toolbox | None = None) -> dict[str, Any]:
    """Return the values that the folder is named after and checked by."""
    decisive = {"model": model, **{name: getattr(settings, name) for name in DECISIVE}}
    for name in DECISIVE_IF_CHANGED:
        if getattr(settings, name) != DEFAULTS[name]:
            decisive[name] = getattr(settings, name)
    if toolbox:
        decisive["tools"] = digest(toolbox.fingerprints, settings.max_tool_calling_iterations)
    return decisive


def as_begun(settings: EvalSettings, folder: EvalFolder) -> EvalSettings:
    """Return the settings with which an evaluation that an earlier release began goes on."""
    if "grade_truncated" not in settings.model_fields_set and folder.predates_cut_off_rule():
        notice(f"{folder.path} was begun by an earlier release, so it goes on with grade_truncated set to any.")
        settings = settings.replace(grade_truncated="any")
    begun_with = folder.reader_version() or settings.reader_version
    if "reader_version" not in settings.model_fields_set and begun_with != settings.reader_version:
        notice(f"{folder.path} was begun by an earlier release, and keeps its prompts. A new output_dir gets today's.")
        settings = settings.replace(reader_version=begun_with)
    return settings


def folder_of(settings: EvalSettings, decisive: dict[str, Any]) -> EvalFolder:
    name = re.sub(r"[^\w.-]+", "-", "-".join(Path(settings.model).parts[-2:])).strip("-.")
    return EvalFolder(settings.output_dir or Path("evals", f"{name}-{digest(decisive)[:8]}"))
