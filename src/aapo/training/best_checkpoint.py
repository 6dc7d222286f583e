"""Keeping the checkpoint with the best held-out score while a run goes on."""

from collections.abc import Collection
from pathlib import Path

from aapo.errors import AapoError
from aapo.runs.best_step import BestStep, BestStepRule
from aapo.runs.checkpoints import check_intact
from aapo.runs.folder import RunFolder
from aapo.training.checkpointing import Checkpointer
from aapo.utils.console import warn_once
from aapo.utils.storage import read_jsonl


class BestCheckpoint:
    """Finds the checkpoint with the best held-out score. It reads evals.jsonl each time, so it has no state to save."""

    def __init__(self, rule: BestStepRule, folder: RunFolder, checkpointer: Checkpointer) -> None:
        self.rule, self.folder, self.checkpointer = rule, folder, checkpointer

    def path_of(self, best: BestStep) -> Path:
        return self.checkpointer.checkpoints.path_of(best.step)

    def check_metric(self, metrics: Collection[str], is_required: bool) -> None:
        """Warn, or raise `AapoError` if `is_required`, when `metric_for_best_model` is set and is not among `metrics`.

        Nothing is checked once a best checkpoint has been chosen.
        """
        if not self.rule.metric_for_best_model or self.checkpointer.checkpoints.best_step is not None:
            return
        if fault := self.rule.explain_missing_metric(metrics):
            if is_required:
                raise AapoError(fault)
            warn_once(f"no best checkpoint is kept, because {fault}")

    def find(self, steps_done: int) -> BestStep | None:
        """Return the step with the best held-out score, among those that have a checkpoint and `steps_done` itself.

        Return None if none of them has a score. Step 0 never counts.
        """
        return self.rule.find(read_jsonl(self.folder.evals), {*self.checkpointer.checkpoints.steps(), steps_done})

    def choose_for_export(self, steps_done: int) -> BestStep:
        """Return the best step of those saved and `steps_done`, and warn if the starting model scored better.

        Raise `AapoError` if no checkpoint has a score, or if the best one is damaged.
        """
        best, metric = self.find(steps_done), self.rule.metric
        if best is None:
            raise AapoError(f"No checkpoint has a held-out {metric}. Turn load_best_model_at_end off.")
        check_intact(self.path_of(best))
        self.rule.warn_if_start_is_better(read_jsonl(self.folder.evals), best)
        return best
