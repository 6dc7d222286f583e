"""The part of a run's recipe that its model card shows. A card is published, so it names no place on this machine."""

import ntpath
import re
from collections.abc import Mapping
from typing import Any

from aapo.algorithms.presets import PRESETS
from aapo.config.training import MAY_CHANGE_ON_RESUME, TrainSettings
from aapo.data.messages import NO_TEMPLATE

_SHOWN_EVEN_AT_DEFAULT = (
    *("model", "dataset", "reward_funcs", "algorithm", "max_steps", "prompts_per_step", "num_generations"),
    *("max_completion_length", "learning_rate"),
)
# Most settings that may change on resuming say only where and how a run is computed. These also define the job.
_LEFT_OUT = MAY_CHANGE_ON_RESUME - {
    *("model", "model_revision", "max_steps", "dataset", "dataset_weights", "dataset_config", "dataset_split"),
    *("question_column", "answer_column", "choice_numbering", "prompt_template", "build_prompt", "completion_column"),
    *("reward_label", "judge_model", "judge_rubric", "judge_columns", "judge_max_score"),
    *("eval_dataset", "eval_steps", "eval_limit", "num_generations_eval", "eval_temperature"),
    *("metric_for_best_model", "greater_is_better", "load_best_model_at_end"),
}
# These are texts and patterns, which stay as they are even if they look like a path.
_TEXTS = ("system_prompt", "prompt_template", "judge_rubric", "stop", "chat_template_kwargs", "lora_target_modules")
_URL = re.compile(r"(?!hf:)[a-z][a-z0-9+.-]*://[^/?#]*(?P<path>[^?#]*)", re.IGNORECASE)


def published_recipe(recipe: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings for a model card: the main ones, and others that define the job and differ from the default.

    Of an absolute path or a URL, only the last part is kept.
    """
    defaults = {name: field.default for name, field in TrainSettings.model_fields.items()}
    if preset := PRESETS.get(recipe["algorithm"]):
        defaults |= preset.as_settings()
    changed = [name for name in recipe if name in defaults and recipe[name] != defaults[name]]
    shown = {name: recipe[name] for name in (*_SHOWN_EVEN_AT_DEFAULT, *changed) if name not in _LEFT_OUT}
    if shown.get("chat_template") not in (None, NO_TEMPLATE):
        shown["chat_template"] = "chat_template.jinja"  # The model's folder has it under this name.
    return {name: value if name in _TEXTS else _without_places(value) for name, value in shown.items()}


def _without_places(value: object) -> object:
    """Cut each absolute path and URL down to its last part: "/home/me/rewards.py:short" gives "rewards.py:short"."""
    if isinstance(value, Mapping):
        return {key: _without_places(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_places(item) for item in value]
    if not isinstance(value, str):
        return value
    url = _URL.match(value)
    if url or value.startswith(("/", "~")) or ntpath.isabs(value):
        path = url["path"] if url else value
        return re.split(r"[/\\]", path.rstrip("/\\"))[-1]
    return value
