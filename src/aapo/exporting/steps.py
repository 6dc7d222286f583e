"""Choosing the checkpoint that `--step` asks for."""

from typing import Literal

from aapo.errors import AapoError
from aapo.runs.best_step import BestStepRule
from aapo.runs.checkpoints import checkpoints_of
from aapo.runs.folder import RunFolder
from aapo.utils.console import notice
from aapo.utils.storage import read_jsonl


def choose_step(run: RunFolder, wanted: int | Literal["best"] | None) -> int:
    """Return the step to export: the given number, the best by held-out score, or for None the newest checkpoint's.

    Raise if that step has no checkpoint.
    """
    steps = checkpoints_of(run).steps()
    if not steps:
        advice = f"Its trained model is {run.final}." if run.final.exists() else "It saves one every save_steps steps."
        raise AapoError(f"{run.path} has no checkpoint to export. {advice}")
    listed = f"The steps that have one are {', '.join(map(str, steps))}."
    if wanted == "best":
        step = _find_best_step(run)
        if step not in steps:
            raise AapoError(
                f"The checkpoint of the best step, {step}, is gone or was never saved. {listed} "
                "Export one of those. A run keeps its best checkpoint if metric_for_best_model is set."
            )
        return step
    if wanted is not None and wanted not in steps:
        raise AapoError(f"{run.path} has no checkpoint of step {wanted}. {listed}")
    return steps[-1] if wanted is None else wanted


def _find_best_step(run: RunFolder) -> int:
    """Return the trained step with the best held-out score, and print that score. Raise if no such step has a score.

    The step's checkpoint may no longer exist.
    """
    recipe, summaries = run.recipe(), read_jsonl(run.evals)
    rule = BestStepRule(recipe.get("metric_for_best_model"), recipe.get("greater_is_better"))
    best = rule.find(summaries)
    if best is None:
        raise AapoError(
            f"No trained step of {run.path} has a held-out {rule.metric}, so none is the best. Give --step a number. "
            "To rank its steps, a run needs eval_dataset and eval_steps, and metric_for_best_model to keep the best."
        )
    saved = rule.find(summaries, checkpoints_of(run).steps())
    if saved and saved.value == best.value:  # Of steps that tie, one that still has its checkpoint will do.
        best = saved
    notice(f"The best step is {best.step}, with a held-out {rule.metric} of {best.value:.4g}.")
    rule.warn_if_start_is_better(summaries, best)
    return best.step
