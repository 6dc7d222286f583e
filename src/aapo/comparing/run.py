"""`aapo compare`: training each arm with each seed, and setting the results side by side.

The modules that plan and train are imported late, so that a mistyped setting is reported without waiting for them.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aapo.comparing.grids import Grid, make_arms
from aapo.comparing.table import format_comparison, summarise_arms
from aapo.config.comparison import CompareSettings
from aapo.config.recipes import merge_recipe
from aapo.config.training import EXECUTION_SETTINGS, TrainSettings
from aapo.errors import AapoError
from aapo.reporting.page import write_report
from aapo.reporting.runs import Run
from aapo.runs import folder as run_folder
from aapo.runs.comparisons import FORMAT_VERSION, MARKER, arm_folder_name, cell_folder, record_arms
from aapo.runs.compat.comparisons import earlier_rate_of_cells, plan_cells_alike, upgrade_finished_cell
from aapo.runs.fingerprints import Fingerprints
from aapo.runs.folder import RunFolder
from aapo.utils.console import notice
from aapo.utils.paths import user_path
from aapo.utils.storage import check_output_folder, lock_output_folder, write_atomically


@dataclass(frozen=True)
class _Cell:
    """The run of one arm with one seed, checked and with its settings resolved."""

    settings: TrainSettings
    recipe: dict[str, Any]
    fingerprints: Fingerprints
    is_finished: bool


def run_comparison(recipe: str | None, comparison: CompareSettings, overrides: dict[str, Any]) -> str:
    """Train each arm with each seed, write results.json and report.html, and return the table to print.

    Runs that are already finished are not trained again. `overrides` apply to every arm, unless the arm sets them too.
    """
    arms = make_arms(comparison)
    if "seed" in overrides:
        raise AapoError("A comparison takes seeds, not seed.")
    root = user_path(overrides.get("output_dir") or f"runs/compare-{Path(recipe or 'aapo').stem}")
    overrides = earlier_rate_of_cells(recipe, {root / arm_folder_name(arm): arms[arm] for arm in arms}) | overrides
    seeds = list(dict.fromkeys(comparison.seeds))
    # The cells run seed by seed, so that a comparison that is stopped early is still a fair one.
    order = [(arm, seed) for seed in seeds for arm in arms]
    requested = [
        _cell_settings(recipe, {**overrides, **arms[arm], "seed": seed, "output_dir": cell_folder(root, arm, seed)})
        for arm, seed in order
    ]
    check_output_folder(root, MARKER, FORMAT_VERSION)
    # Every cell is checked before the first one trains.
    cells = plan_cells_alike([(RunFolder(settings.output_dir), settings) for settings in requested], _plan_cell)
    with lock_output_folder(root, MARKER, FORMAT_VERSION):
        record_arms(root, arms)
        for number, ((arm, seed), cell) in enumerate(zip(order, cells, strict=True), 1):
            status = ", already finished" if cell.is_finished else ""
            notice(f"Run {number} of {len(cells)}: {arm}, seed {seed}{status}")
            _run_cell(cell)
        return _write_results(root, arms, seeds)


def _cell_settings(recipe: str | None, overrides: dict[str, Any]) -> TrainSettings:
    """Return the settings of one arm with one seed. Raise if they have no eval_dataset, or have push_to_hub on."""
    settings = TrainSettings.from_dict(merge_recipe(recipe, overrides))
    if not settings.eval_dataset:
        raise AapoError("A comparison needs held-out problems. Set eval_dataset.")
    if settings.push_to_hub:
        raise AapoError("A comparison trains many models. Turn push_to_hub off, and publish one with aapo export.")
    return settings


def _plan_cell(settings: TrainSettings) -> _Cell:
    """Plan the run of one arm with one seed, and see whether it is finished. Raise if it cannot start or resume."""
    from aapo.planning.plan import make_plan
    from aapo.planning.resuming import check_resumable
    from aapo.planning.warm_start import skip_finished_warm_start
    from aapo.tools.mcp_servers import closing_mcp_servers

    folder = RunFolder(settings.output_dir)
    check_output_folder(folder.path, run_folder.MARKER, run_folder.FORMAT_VERSION)
    with closing_mcp_servers():
        plan = make_plan(skip_finished_warm_start(settings), show=False)
    # A finished cell need not run again just because it would be computed differently.
    compared = {name: value for name, value in plan.recipe.items() if name not in EXECUTION_SETTINGS}
    changes = check_resumable(folder, compared, plan.fingerprints)
    return _Cell(plan.settings, plan.recipe, plan.fingerprints, not changes and folder.is_finished(plan.steps))


def _run_cell(cell: _Cell) -> None:
    """Train the cell's run. If it is already finished, only update its folder's records to the current format."""
    from aapo.training.run import run_training

    if cell.is_finished:
        upgrade_finished_cell(RunFolder(cell.settings.output_dir), cell.recipe, cell.fingerprints)
    else:
        run_training(cell.settings)


def _write_results(root: Path, arms: Grid, seeds: list[int]) -> str:
    """Write results.json and report.html, and return the table of results with the report's path."""
    runs = {arm: [Run.read(cell_folder(root, arm, seed)) for seed in seeds] for arm in arms}
    results = summarise_arms(runs)
    write_atomically(root / "results.json", json.dumps({"format_version": FORMAT_VERSION, "arms": results}, indent=2))
    write_report([run.path for of_arm in runs.values() for run in of_arm], root / "report.html")
    return f"{format_comparison(results)}\n\nThe report is {root / 'report.html'}"
