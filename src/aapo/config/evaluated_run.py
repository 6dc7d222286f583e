"""The settings that `aapo eval RUN` takes from the run."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aapo.config.rewards import RewardSettings
from aapo.config.tools import INHERITED_TOOL_SETTINGS
from aapo.data.mixtures import COLUMN_SETTINGS
from aapo.runs.folder import FORMAT_VERSION, RunFolder
from aapo.utils.paths import user_path

_PROMPT_SETTINGS = (
    *("system_prompt", "chat_template", "chat_template_kwargs", "template_date", "continue_final_message"),
    *(*COLUMN_SETTINGS, "build_prompt", "trl_prompts", "reader_version"),
    *("stop", "max_completion_length", "grade_truncated", "grader_timeout"),
)
REWARD_SETTINGS = (
    *RewardSettings.model_fields,
    *("cosine_min_value_correct", "cosine_max_value_correct", "cosine_min_value_wrong", "cosine_max_value_wrong"),
    *("cosine_max_len", "overlong_factor", "overlong_buffer"),
)
# These say how one list of rewards is combined, and do not carry over to another list.
_COMBINING_SETTINGS = ("reward_weights", "reward_processing_classes", "reward_datasets", "overlong_factor")
# These come only with the held-out sets. Each key is a setting of evaluation, and its value is training's name for it.
_HELD_OUT_SETTINGS = {
    "benchmarks": "eval_dataset",
    "limit": "eval_limit",
    "num_generations": "num_generations_eval",
    "temperature": "eval_temperature",
    **{name: name for name in ("top_p", "top_k", "seed", "dtype", "max_prompt_length")},
    **{name: name for name in ("dataset_config", "encoding", "data_dir")},
}


@dataclass(frozen=True)
class EvaluatedRun:
    """The run whose folder or checkpoint is being evaluated."""

    path: Path
    step: int  # The evaluated weights are those after this step.
    recipe: Mapping[str, Any]
    fingerprints: Mapping[str, str]  # This is empty if an earlier release took them in another way.
    given: Mapping[str, Any]  # These are the user's own settings.
    taken: Mapping[str, Any]  # These are the settings that the run supplies.

    @property
    def repeats_held_out(self) -> bool:
        """Whether the run's own held-out sets are scored, with the sampling that the run used for them."""
        return "benchmarks" in self.taken


def find_evaluated_run(given: Mapping[str, Any]) -> EvaluatedRun | None:
    """Return the run whose folder or checkpoint `given["model"]` names, or None for any other model.

    `given` holds the user's settings. A run's final/ and adapter/ folders count as ordinary models.
    """
    path = user_path(given["model"])
    checkpoint = re.fullmatch(r"step-(\d+)", path.resolve().name)
    if checkpoint and path.resolve().parent.name == "checkpoints":
        path = path.resolve().parent.parent
    else:
        checkpoint = None
    folder = RunFolder(path)
    if not folder.exists():
        return None
    recipe = folder.recipe()
    step = int(checkpoint[1]) if checkpoint else folder.final_step() or recipe.get("max_steps") or 1
    fingerprints = folder.fingerprints() if folder.read_record().get("format_version") == FORMAT_VERSION else {}
    return EvaluatedRun(path, step, recipe, fingerprints, given, _take_settings(recipe, given))


def _take_settings(recipe: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that an evaluation inherits from a run's recipe, apart from those that `given` replaces.

    They cover the prompts, tools and rewards. If the user names no benchmarks, they also cover the run's held-out sets
    and how those are sampled.
    """
    names = {
        name: name for name in (*_PROMPT_SETTINGS, *INHERITED_TOOL_SETTINGS, "agent", "agent_timeout", *REWARD_SETTINGS)
    }
    if "benchmarks" not in given and recipe.get("eval_dataset"):
        names |= _HELD_OUT_SETTINGS
    taken = {name: recipe[in_recipe] for name, in_recipe in names.items() if in_recipe in recipe}
    taken["system_prompt"] = taken.get("system_prompt") or ""  # None would ask for the maths prompt.
    replaced = {*given, *(name.removesuffix("_file") for name, value in given.items() if value)}
    if "reward_funcs" in given:
        rewards = _reward_names(given["reward_funcs"])
        if rewards != _reward_names(recipe.get("reward_funcs", [])):
            replaced.update(_COMBINING_SETTINGS)
        if "judge" not in rewards:
            replaced.update(name for name in taken if name.startswith("judge_"))
    return {name: value for name, value in taken.items() if name not in replaced}


def _reward_names(reward_funcs: object) -> list[str]:
    """Return the rewards' names without their files, so that a function and its "file.py:name" both give "name"."""
    from aapo.config.portable import portable_reward_settings

    portable = portable_reward_settings(RewardSettings.from_dict({"reward_funcs": reward_funcs}))
    return [name.rpartition(":")[2] for name in portable["reward_funcs"]]
