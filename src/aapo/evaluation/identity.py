"""What makes two evaluations the same one, so that the second resumes the first."""

import re
from pathlib import Path
from typing import Any

from aapo.agents.agent import Agent
from aapo.config.evaluation import EvalSettings
from aapo.evaluation.rewards import Rewards, trainer_state
from aapo.runs.evaluations import EvalFolder
from aapo.tools.toolbox import Toolbox
from aapo.utils.storage import digest

_DEFAULT_PARENT = Path("evals")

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
} | {
    "tools": [],
    "agent": None,
    "held_out": False,
    "trainer_state": None,
    "reward_funcs": [],
    "reward_weights": [],
    "reward_datasets": {},
    "reward_code": {},
    "length_rewards": None,
}


def evaluation_identity(
    settings: EvalSettings,
    model: str,
    toolbox: Toolbox | None = None,
    rewards: Rewards | None = None,
    agent: Agent | None = None,
) -> dict[str, Any]:
    """Return the values that must be the same for an evaluation to resume. `model` is the model's fingerprint."""
    values = {"model": model, **{name: getattr(settings, name) for name in _ALWAYS_INCLUDED}}
    for name in _INCLUDED_UNLESS_DEFAULT:
        if getattr(settings, name) != IDENTITY_DEFAULTS[name]:
            values[name] = getattr(settings, name)
    if toolbox:
        values["tools"] = digest(toolbox.fingerprints, settings.max_tool_calling_iterations)
    if agent:
        values["agent"] = digest(agent.name, agent.fingerprint)
    if settings.repeats_held_out:
        values["held_out"] = True
    if rewards and settings.run:
        values["trainer_state"] = vars(trainer_state(settings))
    return values | rewards.identity if rewards else values


def choose_folder(settings: EvalSettings, identity_values: dict[str, Any]) -> EvalFolder:
    """Return the folder that `output_dir` names, or else one named after the model and a hash of the identity."""
    name = f"{_folder_prefix(settings.model)}-{digest(identity_values)[:8]}"
    return EvalFolder(settings.output_dir or _DEFAULT_PARENT / name)


def default_folders(model: str) -> list[EvalFolder]:
    """Return the existing folders that `choose_folder` may have named after this model."""
    return [EvalFolder(path) for path in _DEFAULT_PARENT.glob(f"{_folder_prefix(model)}-*")]


def _folder_prefix(model: str) -> str:
    """Return the last two parts of the model's path or hub id, as text that is safe in a folder's name."""
    return re.sub(r"[^\w.-]+", "-", "-".join(Path(model).parts[-2:])).strip("-.")
