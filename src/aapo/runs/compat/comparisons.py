"""Comparisons that an earlier release began. A cell is the run of one arm with one seed."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar

from aapo.runs.compat.carried_settings import apply_carried, carried_values, read_carried
from aapo.runs.compat.protocols import AnySettings
from aapo.runs.compat.recipe_rates import earlier_learning_rate
from aapo.runs.fingerprints import Fingerprints
from aapo.runs.folder import FORMAT_VERSION, RunFolder


class _PlannedCell(Protocol):
    @property
    def recipe(self) -> dict[str, Any]:
        """The resolved settings of the cell's run, as they are written to config.yaml."""


AnyCell = TypeVar("AnyCell", bound=_PlannedCell)


def earlier_rate_of_cells(recipe: str | None, arms: Mapping[Path, Mapping[str, Any]]) -> dict[str, float]:
    """Return {"learning_rate": RATE} if a comparison's runs began at the recipe's rate of an earlier release.

    Otherwise, return an empty dict. `arms` maps each arm's folder to the settings that the arm changes. Arms that set a
    learning rate of their own are ignored.
    """
    folders = [folder for folder, changes in arms.items() if "learning_rate" not in changes]
    return earlier_learning_rate(recipe, [cell for folder in folders for cell in folder.glob("seed-*")])


def plan_cells_alike(
    cells: Sequence[tuple[RunFolder, AnySettings]], plan_cell: Callable[[AnySettings], AnyCell]
) -> list[AnyCell]:
    """Return the result of `plan_cell` for each cell, which is the run of one arm with one seed.

    If an earlier release began some cells, the others get the settings that those keep, such as `reader_version`.
    Otherwise they could not be compared.
    """
    planned: dict[Path, AnyCell] = {}
    inherited: dict[str, Any] = {}
    for folder, settings in cells:
        if read_carried(folder):
            planned[folder.path] = plan_cell(settings)
            inherited = carried_values(folder, planned[folder.path].recipe)
    for folder, settings in cells:
        if folder.path not in planned:
            planned[folder.path] = plan_cell(apply_carried(settings, inherited))
    return [planned[folder.path] for folder, _ in cells]


def upgrade_finished_cell(folder: RunFolder, recipe: dict[str, Any], fingerprints: Fingerprints) -> None:
    """Rewrite a finished cell's run.json and config.yaml if they are of an earlier format, as resuming it would."""
    if folder.read_record().get("format_version") != FORMAT_VERSION:
        folder.record_job(recipe, fingerprints, recipe["max_steps"])
        folder.mark_finished(recipe["max_steps"])
