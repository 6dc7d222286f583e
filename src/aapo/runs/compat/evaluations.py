"""Evaluations that an earlier release began. They go on with its prompts, its golds and its grading rule."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol, TypeVar

from aapo.errors import AapoError
from aapo.runs.compat.carried_settings import announce_kept_prompts
from aapo.runs.compat.protocols import AnySettings
from aapo.utils.console import notice, warn

# This key of eval.json marks an evaluation from before `grade_truncated`, which graded as "any" does.
_PREDATES_RULE = "predates_cut_off_rule"
# This one marks an evaluation from before `aapo eval RUN` took the run's prompt, rewards and tools.
PREDATES_RUN_SETTINGS = "predates_run_settings"


class _Task(Protocol):
    fingerprint: str


AnyTask = TypeVar("AnyTask", bound=_Task)


def upgrade_record(record: dict[str, Any]) -> dict[str, Any]:
    """Return the content of an eval.json in today's format.

    A record from an earlier release gets flags that say which features it predates. If it has no `grade_truncated`,
    that becomes "any".
    """
    if "settings" in record and "reward_funcs" not in record["settings"]:
        record = {**record, PREDATES_RUN_SETTINGS: True}
    if "identity" not in record or "grade_truncated" in record["identity"]:
        return record
    return {**record, "identity": {**record["identity"], "grade_truncated": "any"}, _PREDATES_RULE: True}


def with_grading_rule(identity: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """Return an evaluation's identity with the setting `grade_truncated` added.

    It is stored even at its default, because a record without it is taken to be from an earlier release.
    """
    return {**identity, "grade_truncated": settings["grade_truncated"]}


def flags_to_keep(record: dict[str, Any]) -> dict[str, Any]:
    """Return the record's flags that say which features the evaluation predates, for a rewritten eval.json to keep."""
    return {key: record.get(key, False) for key in (_PREDATES_RULE, PREDATES_RUN_SETTINGS)}


def restore_settings(settings: AnySettings, folder: Path, record: dict[str, Any]) -> AnySettings:
    """Return the settings with the `grade_truncated` and `reader_version` that an evaluation began with.

    `record` is its eval.json. A value that the user set is kept, and a notice announces any change. A record that names
    no reader version gets 2, and `load_task_as_begun` finds out whether it was 1.
    """
    if "grade_truncated" not in settings.model_fields_set and record.get(_PREDATES_RULE):
        notice(f"{folder} was begun by an earlier release, so it goes on with grade_truncated set to any.")
        settings = settings.replace(grade_truncated="any")
    if "reader_version" not in settings.model_fields_set and "settings" in record:
        version = record["settings"].get("reader_version", 2)
        if version != settings.reader_version:
            announce_kept_prompts(folder)
            settings = settings.replace(reader_version=version)
    return settings


def load_task_as_begun(
    name: str, load: Callable[[AnySettings], AnyTask], settings: AnySettings, stored_fingerprint: str | None
) -> AnyTask:
    """Return the benchmark that `load` gives for these settings.

    If it matches `stored_fingerprint` only when loaded with `reader_version` 1, warn and return that version instead.
    """
    if stored_fingerprint is None:
        return load(settings)
    task = None
    with suppress(AapoError):
        task = load(settings)
        if task.fingerprint == stored_fingerprint:
            return task
    with suppress(AapoError):
        first_release_task = load(settings.replace(reader_version=1))
        if first_release_task.fingerprint == stored_fingerprint:
            warn(f"{name} is read as the first release read it. A new output_dir reads it anew.")
            return first_release_task
    return task or load(settings)  # If the first load failed, this one raises its error again.
