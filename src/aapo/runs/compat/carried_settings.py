"""Settings that keep a run of an earlier release as it began, although its command names none of them.

Such a run "carries" these settings. They are stored under `carried` in its run.json, and apply on every resume.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aapo.data.options import READER_VERSION
from aapo.runs.compat.protocols import AnySettings, FrozenSettings
from aapo.runs.compat.run_format_1 import is_format_1
from aapo.utils.console import notice

if TYPE_CHECKING:
    from aapo.runs.folder import RunFolder

_FORMAT_1_SETTINGS = {"reader_version": 1, "grade_truncated": "any"}
_CARRIABLE = (*_FORMAT_1_SETTINGS, "template_date")  # Only the run's prompts can tell the date; see template_date.py.


def read_carried(folder: "RunFolder") -> dict[str, Any]:
    """Return the settings that a run from an earlier release keeps on every resume, such as its `reader_version`.

    A run that this release began gives an empty dict.
    """
    if is_format_1(folder):
        return dict(_FORMAT_1_SETTINGS)
    record = folder.read_record()
    if record.get("format_version") == 2 and "carried" not in record and folder.has_begun():
        return {"reader_version": folder.read_config().get("reader_version", 2)}
    return record.get("carried", {})


def carried_values(folder: "RunFolder", recipe: Mapping[str, Any]) -> dict[str, Any]:
    """Return the value in `recipe` of each setting that the run keeps from an earlier release, to store in run.json."""
    names = _CARRIABLE if is_format_1(folder) else read_carried(folder)
    return {name: recipe[name] for name in names}


def apply_carried(settings: AnySettings, carried: Mapping[str, Any]) -> AnySettings:
    """Return the settings with the values in `carried` filled in, except where the user has set another.

    Every setting that can be carried then counts as set. `trl_prompts` is turned off for a `reader_version` below 3.
    """
    settings = settings.replace(
        **{name: carried.get(name, getattr(settings, name)) for name in unresolved_names(settings)}
    )
    # A TRL call turns trl_prompts on by itself, and the releases before reader version 3 did not have it.
    return settings.replace(trl_prompts=False) if settings.reader_version < 3 else settings


def unresolved_names(settings: FrozenSettings) -> list[str]:
    """Return the names of the settings that a run can keep from an earlier release and that have not been set.

    After `apply_carried`, there are none.
    """
    return [name for name in _CARRIABLE if name not in settings.model_fields_set]


def announce_earlier_prompts(settings: FrozenSettings, folder: "RunFolder") -> None:
    """Tell the user if this run makes its prompts as an earlier release did."""
    if read_carried(folder):
        announce_kept_prompts(folder.path)
    elif settings.reader_version < READER_VERSION:
        notice(f"reader_version is {settings.reader_version}, so prompts are made as in an earlier release.")


def announce_kept_prompts(folder: Path) -> None:
    """Tell the user that the job in this folder goes on with the prompts of the release that began it."""
    notice(f"{folder} was begun by an earlier release, and keeps its prompts. A new output_dir gets today's.")
