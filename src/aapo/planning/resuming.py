"""Deciding whether a job may resume the run in its folder, and preparing the folder if so."""

from typing import Any

from aapo.config.training import MAY_CHANGE_ON_RESUME, TrainSettings
from aapo.errors import AapoError
from aapo.runs.compat.run_format_1 import announce_unchecked_rewards, unrecorded_settings
from aapo.runs.fingerprints import Fingerprints
from aapo.runs.folder import RunFolder
from aapo.tools.mcp_servers import MCP_PREFIX, is_mcp_entry
from aapo.utils.console import notice, warn


def check_resumable(folder: RunFolder, recipe: dict[str, Any], fingerprints: Fingerprints) -> list[str]:
    """Raise if the job differs too much from the run in the folder. Otherwise, list the differences in words.

    The list is empty if no run has begun there. The data, the rewards and the learning rate may differ only with
    `allow_changes`, and the model never. Apart from that, only the settings in `MAY_CHANGE_ON_RESUME` may differ.
    """
    if not folder.has_begun():
        return []
    changes = _describe_changed_settings(folder, recipe)
    refused = [change for name, change in changes.items() if name not in {*MAY_CHANGE_ON_RESUME, "learning_rate"}]
    stored = folder.fingerprints() or fingerprints
    if stored["model"] != fingerprints["model"]:
        refused.append(changes.get("model", "the content of model"))
    data_change = changes.get("dataset") or changes.get("dataset_weights") or changes.get("prompt_template")
    edits = folder.describe_edits(fingerprints, data_change)
    if "learning_rate" in changes:
        edits.append(changes["learning_rate"])
    if refused:
        raise AapoError(
            f"{folder.path} holds a run with other settings: {'; '.join(refused + edits)}. "
            "Change them back to resume it, or set a new output_dir."
        )
    if edits and not recipe["allow_changes"]:
        raise AapoError(
            f"{folder.path} holds a run of another job. Changed: {'; '.join(edits)}. Set a new output_dir to start "
            "afresh, or go on from its last checkpoint with --allow-changes (in Python, allow_changes=True)."
        )
    return list(dict.fromkeys([*changes.values(), *edits]))


def _describe_changed_settings(folder: RunFolder, recipe: dict[str, Any]) -> dict[str, str]:
    """Return each setting that differs from the stored one, with a description such as "seed (42 -> 1)"."""
    before = TrainSettings.from_dict(folder.recipe()).model_dump()
    functions_before = without_file_paths(before)
    # A function's file may have moved. Its fingerprint tells whether its code is the same.
    same_functions = [
        name for name, functions in without_file_paths(recipe).items() if functions == functions_before[name]
    ]
    ignored = {"allow_changes", *same_functions, *unrecorded_settings(folder)}
    return {
        name: f"{name} ({before[name]!r:.80} -> {value!r:.80})"
        for name, value in recipe.items()
        if before.get(name, value) != value and name not in ignored
    }


def start_or_resume(folder: RunFolder, recipe: dict[str, Any], fingerprints: Fingerprints, step: int) -> None:
    """Prepare the folder for a job that continues after `step`, which is 0 for a new run. Raise if the job may not.

    This records the job's settings and fingerprints, deletes the logs of later steps, and prints what has changed.
    """
    changes = check_resumable(folder, recipe, fingerprints)
    if step == 0 and (folder.final.exists() or folder.adapter.exists()) and not folder.is_finished(0):
        raise AapoError(f"{folder.path} holds a finished run but no checkpoint to resume. Set a new output_dir.")
    if step > recipe["max_steps"]:
        raise AapoError(f"{folder.path} is already at step {step}. Set max_steps to at least that.")
    if step:
        changed = f" Changed: {'; '.join(changes)}." if changes else ""
        notice(f"Resuming {folder.path} after step {step}.{changed}")
    if step == recipe["max_steps"] and folder.describe_edits(fingerprints):
        warn("no step is left, so the model has learnt nothing from the change. Raise max_steps.")
    announce_unchecked_rewards(folder, fingerprints)
    rate_change = _describe_changed_settings(folder, recipe).get("learning_rate") if changes else None
    folder.record_job(recipe, fingerprints, step, rate_change)
    folder.rewind(step)


def without_file_paths(recipe: dict[str, Any]) -> dict[str, Any]:
    """Return only the recipe's rewards, tools, environment and agent, with the file removed from each name.

    For example, "my/rewards.py:short" gives "short".
    """
    return {name: _strip_files(recipe[name]) for name in ("reward_funcs", "tools", "environment_factory", "agent")}


def _strip_files(value: object) -> object:
    """Remove the file from a "file.py:function" name, or from each such name in a list or a dict.

    An MCP entry loses its URL or command in the same way.
    """
    if is_mcp_entry(value):  # A server may move too. The schemas of its tools are in the fingerprint.
        return MCP_PREFIX
    if isinstance(value, dict):
        return {key: _strip_files(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strip_files(item) for item in value]
    return value.rpartition(":")[2] if isinstance(value, str) else value
