"""Grouping runs into arms. An arm is the runs that differ only in their seed, and the first arm is the control."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from aapo.algorithms.presets import PRESETS
from aapo.config.training import MAY_CHANGE_ON_RESUME
from aapo.reporting.runs import Run
from aapo.runs.comparisons import arm_folder_name, read_arms

# This maps each arm's label to its runs.
Arms = dict[str, list[Run]]


class _Origin(NamedTuple):
    """Where a run comes from. Origins sort in the order in which the report shows their runs."""

    source_index: int  # Comparisons and lone runs are numbered in the order in which the user gave them.
    arm_index: int
    arm_name: str  # This is empty for a run that belongs to no comparison.


def group_into_arms(runs: Sequence[Run]) -> Arms:
    """Group the runs that differ only in their seed, and label each group.

    The arms of an `aapo compare` keep their order, and their names unless those clash. Any other arm is labelled with
    the settings in which it differs.
    """
    origins = _find_origins(runs)
    runs = sorted(runs, key=lambda run: (origins[run.path], run.seed))
    arm_names = [origins[run.path].arm_name for run in runs]
    is_one_comparison = all(origin.source_index == 0 and origin.arm_name for origin in origins.values())
    labels = arm_names if is_one_comparison else _prefer_arm_names(_label_by_settings(runs), arm_names)
    arms: Arms = {}
    for run, label in zip(runs, labels, strict=True):
        arms.setdefault(label, []).append(run)
    return arms


def all_runs(arms: Arms) -> list[Run]:
    return [run for runs in arms.values() for run in runs]


def _find_origins(runs: Sequence[Run]) -> dict[Path, _Origin]:
    """Return the comparison and the arm that each run belongs to, if any, keyed by the run's path.

    A comparison stores its runs in ROOT/ARM/seed-N.
    """
    folders = {run.path: run.path.resolve() for run in runs}
    roots = {folder.parent.parent for folder in folders.values()}
    arm_folders = {
        root / arm_folder_name(name): (root, index, name)
        for root in roots
        for index, name in enumerate(read_arms(root))
    }
    source_indices: dict[Path, int] = {}
    origins = {}
    for path, folder in folders.items():
        source, arm_index, arm_name = arm_folders.get(folder.parent, (folder, 0, ""))
        source_indices.setdefault(source, len(source_indices))
        origins[path] = _Origin(source_indices[source], arm_index, arm_name)
    return origins


def _prefer_arm_names(labels: Sequence[str], arm_names: Sequence[str]) -> list[str]:
    """Return each run's label, or its arm's name wherever the label and the name cover exactly the same runs.

    Both sequences have one item for each run. The name is "" for a run that belongs to no comparison.
    """
    pairs = set(zip(labels, arm_names, strict=True))
    uses = Counter(text for pair in pairs for text in set(pair))
    replacements = {label: name for label, name in pairs if name and uses[label] == uses[name] == 1}
    return [replacements.get(label, label) for label in labels]


def _label_by_settings(runs: Sequence[Run]) -> list[str]:
    """Label each run with its algorithm and the settings in which the runs differ, as in "aapo, temperature=0.7"."""
    if not runs:
        return []
    settings_by_run = [_distinguishing_settings(run) for run in runs]
    differing = [
        name
        for name, value in settings_by_run[0].items()
        if name != "algorithm" and any(other[name] != value for other in settings_by_run)
    ]
    labels = []
    for settings in settings_by_run:
        details = [f"{name}={settings[name]}" for name in differing if settings[name] is not None]
        labels.append(", ".join([settings["algorithm"], *details]))
    return labels


def _distinguishing_settings(run: Run) -> dict[str, Any]:
    """Return the settings that can put two runs in different arms, with None for a value that equals the preset's."""
    preset = PRESETS[run.settings["algorithm"]].as_settings()
    ignored = {*MAY_CHANGE_ON_RESUME, "seed"} - {"model", "dataset", "prompt_template"}
    return {
        name: None if name in preset and preset[name] == value else value
        for name, value in run.settings.items()
        if name not in ignored
    }
