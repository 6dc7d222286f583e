"""Runs that began when `push_to_hub` and `load_best_model_at_end` were keys of TRL's, and not yet settings."""

from contextlib import suppress
from typing import Any

from aapo.errors import AapoError
from aapo.utils.paths import user_path
from aapo.utils.text import read_text
from aapo.utils.yaml_files import parse_recipe

_TRL_DDP_TIMEOUT = 1800


def began_without_upload(folder: str) -> bool:
    """Return whether the folder holds a run that was not set to upload. Resuming it must not publish it unasked."""
    stored = _stored_settings(folder)
    return bool(stored) and not stored.get("push_to_hub")


def began_with_trl_defaults(folder: str) -> bool:
    """Return whether the folder holds a run whose settings were translated. Only such a run gets TRL's ddp_timeout."""
    return _stored_settings(folder).get("ddp_timeout") == _TRL_DDP_TIMEOUT


def _stored_settings(folder: str) -> dict[str, Any]:
    with suppress(AapoError, OSError, ValueError):  # A bad folder is reported later, by its own check.
        config = user_path(folder) / "config.yaml"
        if config.with_name("metrics.jsonl").is_file():
            return parse_recipe(read_text(config), str(config))
    return {}
