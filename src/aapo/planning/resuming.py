"""What may change when a run is resumed."""

from typing import Any

from aapo.config.training import MAY_CHANGE_ON_RESUME, TrainSettings
from aapo.errors import AapoError
from aapo.runs.changes import Fingerprints
from aapo.runs.folder import RunFolder
from aapo.utils.console import notice, warn


def check_resumable(folder: RunFolder, recipe: dict[str, Any], fingerprints: Fingerprints) -> list[str]:
    """The differences from the run in this folder that are harmless or allowed. Any other is an error."""
    if not folder.has_begun():
        return []
    before, stored = TrainSettings.checked(folder.recipe()).model_dump(), folder.fingerprints() or fingerprints
    changes = {
        name: f"{name} ({before[name]!r:.80} -> {now!r:.80})"
        for name, now in recipe.items()
        if before.get(name, now) != now and name != "allow_changes"
    }
    for name, functions in function_names(recipe).items():
        if function_names(before)[name] == functions:
            changes.pop(name, None)  # the file may have moved
    if folder.is_of_first_release():
        changes.pop("template_date", None)
    refused = [change for name, change in changes.items() if name not in {*MAY_CHANGE_ON_RESUME, "learning_rate"}]
    if stored["model"] != fingerprints["model"]:
        refused.append(changes.get("model", "the content of model"))
    edits = folder.edits(fingerprints, changes.get("dataset") or changes.get("prompt_template"))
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


def begin(folder: RunFolder, recipe: dict[str, Any], fingerprints: Fingerprints, step: int) -> None:
    """Write the settings, and take the logs back to `step`."""
    changes = check_resumable(folder, recipe, fingerprints)
    if step == 0 and (folder.final.exists() or folder.adapter.exists()) and not folder.is_finished(0):
        raise AapoError(f"{folder.path} holds a finished run but no checkpoint to resume. Set a new output_dir.")
    if step > recipe["max_steps"]:
        raise AapoError(f"{folder.path} is already at step {step}. Set max_steps to at least that.")
    if step:
        notice(f"Resuming {folder.path} after step {step}." + (f" Changed: {'; '.join(changes)}." * bool(changes)))
    if step == recipe["max_steps"] and folder.edits(fingerprints):
        warn("no step is left, so the model has learnt nothing from the change. Raise max_steps.")
    if folder.is_of_first_release() and any(name.startswith("reward/") for name in fingerprints):
        notice("The first release kept no record of your rewards, so they are taken to be those that it ran.")
    folder.record_job(recipe, fingerprints, step)
    folder.rewind(step)


def function_names(recipe: dict[str, Any]) -> dict[str, Any]:
    """The settings that name users' functions, without their files."""

    def bare(given: Any) -> Any:
        if isinstance(given, dict):
            return {name: bare(one) for name, one in given.items()}
        return list(map(bare, given)) if isinstance(given, list) else given and given.rpartition(":")[2]

    return {name: bare(recipe[name]) for name in ("reward_funcs", "tools", "environment_factory")}
