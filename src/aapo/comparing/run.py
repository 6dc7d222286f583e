"""Running a comparison's cells, one after another, and setting their results side by side."""

import json
from pathlib import Path
from typing import Any

from aapo.comparing.grids import make_arms
from aapo.comparing.table import comparison_table, summarise_arms
from aapo.config.comparison import CompareSettings
from aapo.config.recipes import merge_recipe, rate_kept
from aapo.config.training import EXECUTION_SETTINGS, TrainSettings
from aapo.errors import AapoError
from aapo.reporting.page import write_report
from aapo.reporting.runs import Run
from aapo.runs import folder as run_folder
from aapo.runs.comparisons import FORMAT_VERSION, MARKER, cell_folder, folder_name, record_arms
from aapo.runs.folder import RunFolder
from aapo.utils.console import notice
from aapo.utils.paths import user_path
from aapo.utils.storage import check_folder, claim_folder, write_atomically


def run_comparison(recipe: str | None, comparison: CompareSettings, overrides: dict[str, Any]) -> str:
    arms = make_arms(comparison)
    if "seed" in overrides:
        raise AapoError("A comparison takes seeds, not seed.")
    root = user_path(overrides.get("output_dir") or f"runs/compare-{Path(recipe or 'aapo').stem}")
    at_the_recipes_rate = [root / folder_name(arm) for arm, changes in arms.items() if "learning_rate" not in changes]
    overrides = rate_kept(recipe, [cell for arm in at_the_recipes_rate for cell in arm.glob("seed-*")]) | overrides
    # Seed by seed, so that a comparison stopped early is still a fair one.
    cells = [
        (arm, _cell(recipe, {**overrides, **changes, "seed": seed, "output_dir": cell_folder(root, arm, seed)}))
        for seed in dict.fromkeys(comparison.seeds)
        for arm, changes in arms.items()
    ]
    check_folder(root, MARKER, FORMAT_VERSION)
    from aapo.planning.plan import as_recipe, carry_over, make_plan
    from aapo.planning.resuming import check_resumable
    from aapo.training.run import run_training

    # Cells that an earlier release had not reached are run as it would have run them, or they could not be compared.
    carried: dict[str, Any] = {}
    records, resolved = {}, {}
    for _, settings in sorted(cells, key=lambda cell: not RunFolder(cell[1].output_dir).carried()):
        folder = RunFolder(settings.output_dir)  # every cell is checked before the first one trains
        check_folder(folder.path, run_folder.MARKER, run_folder.FORMAT_VERSION)
        if not folder.carried():
            settings = carry_over(settings, carried)
        plan = make_plan(settings, show=False)
        settings = resolved[settings.output_dir] = plan.settings
        recipe_now, fingerprints = as_recipe(settings), plan.fingerprints
        if folder.carried():
            carried = folder.carried_from(recipe_now)
        decisive = {name: value for name, value in recipe_now.items() if name not in EXECUTION_SETTINGS}
        if check_resumable(folder, decisive, fingerprints) == [] and folder.is_finished(plan.steps):
            records[settings.output_dir] = recipe_now, fingerprints, plan.steps
    with claim_folder(root, MARKER, FORMAT_VERSION):
        record_arms(root, arms)
        for number, (arm, settings) in enumerate(cells, 1):
            folder, is_finished = RunFolder(settings.output_dir), settings.output_dir in records
            notice(f"Run {number} of {len(cells)}: {arm}, seed {settings.seed}{', already finished' * is_finished}")
            if not is_finished:
                run_training(resolved[settings.output_dir])
            elif folder.is_outdated():
                folder.record_job(*records[settings.output_dir])
                folder.mark_finished(records[settings.output_dir][2])
        runs = {arm: [Run.read(Path(settings.output_dir)) for own, settings in cells if own == arm] for arm in arms}
        results = summarise_arms(runs)
        write_atomically(
            root / "results.json", json.dumps({"format_version": FORMAT_VERSION, "arms": results}, indent=2)
        )
        write_report([run.path for seeds in runs.values() for run in seeds], root / "report.html")
    return f"{comparison_table(results)}\n\nThe report is {root / 'report.html'}"


def _cell(recipe: str | None, overrides: dict[str, Any]) -> TrainSettings:
    settings = TrainSettings.checked(merge_recipe(recipe, overrides))
    if not settings.eval_dataset:
        raise AapoError("A comparison needs held-out problems. Set eval_dataset.")
    return settings
