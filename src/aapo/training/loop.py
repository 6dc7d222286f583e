"""The loop around the training step: logs, callbacks, held-out scores and checkpoints."""

import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from aapo.devices.allocator import GrowthLimit
from aapo.models.loading.lora_dropout import seed_lora_dropout
from aapo.reporting.monitor import ProgressMonitor
from aapo.reporting.page import refresh_report
from aapo.reporting.summary import format_main_score
from aapo.reporting.trackers import Trackers
from aapo.rollouts.stopwatch import Stopwatch
from aapo.runs.best_step import BestStepRule, held_out_metrics
from aapo.runs.checkpoints import CheckpointReader, Checkpoints, Progress
from aapo.runs.folder import RunFolder
from aapo.runs.records import hint_metrics, logged_metrics, rollout_metrics, rollout_rows, with_logged
from aapo.runs.warning_log import WarningLog
from aapo.scores.rewards import differences_from_start
from aapo.training.best_checkpoint import BestCheckpoint
from aapo.training.callbacks import CallbackHandler
from aapo.training.checkpointing import Checkpointer
from aapo.training.held_out import Rows, score_held_out
from aapo.training.schedule import LearningRates, Schedule, is_due
from aapo.training.trainer import StepResult, Trainer
from aapo.user_code.randomness import locked_and_seeded_rngs, seed_user_code
from aapo.utils.console import notice
from aapo.utils.storage import append_jsonl, derive_seed, read_jsonl

Metrics = dict[str, float | None]
_REPORT_TIME_SHARE = 0.01  # Rewriting the report takes at most this share of a run's time.


class TrainingLoop:
    """Runs a trainer's steps, and does all the bookkeeping between them. All ranks call its methods together."""

    def __init__(self, trainer: Trainer, trackers: Trackers, callbacks: Sequence[object], warnings: WarningLog) -> None:
        self.trainer, self.trackers, self.warnings = trainer, trackers, warnings
        self.plan, self.settings, self.ranks = trainer.plan, trainer.settings, trainer.ranks
        self.folder, progress = RunFolder(self.settings.output_dir), trainer.progress
        schedule = self.settings.select(Schedule)
        # If the user has changed learning_rate since the checkpoint, the rates that callbacks set are dropped.
        overrides = progress.learning_rates if progress.overridden_rate in (None, schedule.learning_rate) else []
        self.learning_rates = LearningRates(schedule, self.plan.steps, trainer.optimiser, overrides)
        self.learning_rates.apply(progress.step + 1)
        checkpoints = Checkpoints(self.folder.checkpoints, self.settings.save_total_limit, self.ranks)
        self.checkpointer = Checkpointer(checkpoints, trainer.optimiser, trainer.pipeline, progress.step)
        self.best = BestCheckpoint(self.settings.select(BestStepRule), self.folder, self.checkpointer)
        self.growth_limit = GrowthLimit()
        self._next_report_time = 0.0
        self._has_callbacks = bool(callbacks)
        tokenizer = self.plan.source.tokenizer
        self.callbacks = CallbackHandler(callbacks, self.settings, trainer.policy, tokenizer, self.learning_rates)

    @property
    def steps_done(self) -> int:
        return self.trainer.progress.step

    @property
    def is_done(self) -> bool:
        """Whether the last step has been taken, or a callback has asked to stop."""
        return self.steps_done >= self.plan.steps or self.callbacks.should_training_stop

    def run(self) -> None:
        """Train to the end. If anything interrupts that, try to save the last finished step, and pass the error on."""
        try:
            self._keep_best()
            self._call_callbacks("on_init_end")
            self._call_callbacks("on_train_begin")
            self.evaluate_if_due()
            history = self.ranks.run_on_first(lambda: read_jsonl(self.folder.metrics))
            monitor = ProgressMonitor(self.plan.steps, history, self.steps_done, self.warnings, dict(self.settings))
            with monitor.bar:
                while not self.is_done:
                    self._call_callbacks("on_step_begin")
                    metrics = self.step()
                    monitor.show(metrics)
                    self.ranks.run_on_first(self._keep_report_current)
                    self._call_callbacks("on_step_end")
                    with self._seeding_callbacks("on_log"):
                        self.callbacks.log(metrics)
                    if self.callbacks.pop_request("should_save") or is_due(self.steps_done, self.settings.save_steps):
                        self.save()
                    self.evaluate_if_due()
            self.trainer.pipeline.cancel()  # A callback may have stopped the run with batches in flight.
            self.save()
        except BaseException as error:
            self.trainer.pipeline.cancel()
            self.checkpointer.save_after(error, self._progress_to_save(), self.trainer.updater.is_state_consistent)
            raise

    def step(self) -> Metrics:
        """Take one training step, log it, and return its metrics."""
        step, stopwatch = self.steps_done + 1, Stopwatch()
        self.growth_limit.before_step()
        seed = derive_seed(self.settings.seed, "step", step, self.ranks.rank)
        self._seed_user_code(seed)
        seed_lora_dropout(self.trainer.policy.model, seed)
        result = self.trainer.step(stopwatch)
        self.checkpointer.keep_as_probe(result.batch.groups[0].rollouts[0].with_hint_in_prompt())
        self.learning_rates.apply(step + 1)
        self.growth_limit.after_step()
        of_rollouts = rollout_metrics(result.batch, result.advantages, result.reward_pool)
        metrics = {"step": step, **result.update_metrics, **of_rollouts, **stopwatch.metrics()}
        metrics |= self.trainer.pipeline.metrics(step)
        if self.settings.hint_column:
            metrics |= hint_metrics(result.batch)
        if self.settings.is_supervised:
            metrics |= {"sampled_prompts": 0, "sampled_tokens": 0}
        sampled = [rollout for group in result.batch.sampled_groups for rollout in group.rollouts]
        metrics = with_logged(metrics, logged_metrics(sampled))
        self.ranks.run_on_first(lambda: self._write_logs(step, metrics, result))
        self.trackers.log(metrics)
        return metrics

    def evaluate_if_due(self) -> None:
        """Score the held-out sets at the start and the end, every `eval_steps`, and when a callback asks.

        Do nothing if evals.jsonl already has the scores of all sets for this step.
        """
        step, is_requested = self.steps_done, self.callbacks.pop_request("should_evaluate")
        is_time = is_requested or step == 0 or self.is_done or is_due(step, self.settings.eval_steps)
        if self.plan.held_out and is_time:
            already_scored = self.ranks.run_on_first(lambda: self.folder.sets_scored_at(step))
            if not already_scored >= self.plan.held_out.keys():
                self._evaluate(step)

    def save(self) -> None:
        """Write a checkpoint and call the callbacks' `on_save`, unless this is step 0 or the step has a checkpoint."""
        if self.checkpointer.save(self._progress_to_save()):
            self._call_callbacks("on_save")

    def restore(self, checkpoint: Path) -> None:
        """Load a checkpoint's weights and optimiser state, and any reference model and weight snapshots that it holds.

        The step count and the position in the data stay as they are.
        """
        stored = CheckpointReader(checkpoint, self.ranks)
        self.trainer.optimiser.restore(stored.load_into, stored.updates, stored.loss_scale)
        if reference := stored.reference():
            self.trainer.reference.set_weights(reference)
        pipeline = self.trainer.pipeline
        pipeline.snapshots = stored.snapshots(with_tensors=pipeline.samplers.is_used_by_this_rank)

    def load_best(self) -> int | None:
        """Restore the best checkpoint and return its step, or return None if `load_best_model_at_end` is off."""
        if not self.settings.load_best_model_at_end:
            return None
        best = self.ranks.run_on_first(lambda: self.best.choose_for_export(self.steps_done))
        if best.step != self.steps_done:
            self.restore(self.best.path_of(best))
        return best.step

    def _evaluate(self, step: int) -> None:
        """Score every held-out set with the present weights, log the scores, and call the callbacks' `on_evaluate`.

        If the run keeps its best checkpoint and this step is the best so far, the step is also saved.
        """
        seed, summaries = derive_seed(self.settings.seed, "held out", self.ranks.rank), []
        self._seed_user_code(seed)
        with self.trainer.pipeline.worker_with_present_weights(step, seed) as worker:
            for name in self.plan.held_out:
                summary, groups = score_held_out(self.plan, name, step, worker.collector.generator, worker.sampler)
                summary = self.ranks.run_on_first(partial(self._write_eval, summary, groups))
                summaries.append(summary)
                self.trackers.log(summary, f"eval/{name}/")
                notice(f"Step {step}, {name}: {format_main_score(summary)}")
        metrics = held_out_metrics(summaries)
        self.best.check_metric(metrics, is_required=self.settings.load_best_model_at_end)
        self._call_callbacks("on_evaluate", metrics={f"eval_{name}": value for name, value in metrics.items()})
        self._keep_best()

    def _seed_user_code(self, seed: int) -> None:
        """Seed the global random generators of Python, NumPy and torch, except under `max_staleness`."""
        if not self.settings.max_staleness:  # Otherwise another thread may be drawing, and each call is seeded there.
            seed_user_code(seed)

    def _write_eval(self, summary: dict[str, Any], groups: list[Rows]) -> dict[str, Any]:
        """Store a held-out set's samples and summary, and return the summary with any differences from step 0 added.

        Only the first rank may call this.
        """
        if summary["step"] > 0 and summary["name"] in self.folder.sets_scored_at(0):
            at_start = self.folder.read_eval_groups({**summary, "step": 0})
            if len(at_start) == len(groups):
                summary = {**summary, "differences": differences_from_start(groups, at_start)}
        self.folder.write_eval(summary, [row for group in groups for row in group])
        return summary

    def _keep_best(self) -> None:
        """Protect the checkpoint with the best held-out score from deletion, and tell the callbacks which one it is.

        If the present step is the best, it is saved first. Do nothing unless the run keeps its best checkpoint.
        """
        best = self.ranks.run_on_first(lambda: self.best.find(self.steps_done)) if self.settings.keeps_best else None
        if best is None:
            return
        if best.step == self.steps_done:
            self.save()
        self.checkpointer.protect(best.step)
        self.callbacks.set_best(best, self.best.path_of(best))

    def _write_logs(self, step: int, metrics: Metrics, result: StepResult) -> None:
        """Append the step's metrics, and write its rollouts if `rollout_steps` says so."""
        append_jsonl(self.folder.metrics, [metrics])
        if is_due(step, self.settings.rollout_steps):
            is_paired, has_hints = self.settings.margin == "paired", bool(self.settings.hint_column)
            rows = rollout_rows(result.batch, result.advantages, result.reward_pool, is_paired, has_hints)
            self.folder.write_rollouts(step, rows)

    def _progress_to_save(self) -> Progress:
        """Return the trainer's progress, with the learning rates that callbacks have set."""
        overrides = self.learning_rates.overrides
        return replace(self.trainer.progress, learning_rates=overrides, overridden_rate=self.settings.learning_rate)

    def _keep_report_current(self) -> None:
        """Store any new warnings. Rewrite the report if there are some, or if it is due and the run is not done."""
        has_new_warnings = self.warnings.write(self.folder, self.steps_done)
        start = time.monotonic()
        if has_new_warnings or (start >= self._next_report_time and not self.is_done):
            refresh_report(self.folder)
            self._next_report_time = start + (time.monotonic() - start) / _REPORT_TIME_SHARE

    def _call_callbacks(self, event: str, **details: object) -> None:
        """Tell the callbacks the present step and epoch, and call their method for this event."""
        self.callbacks.set_progress(self.steps_done, epoch=self.trainer.progress.position / self.plan.data.size)
        with self._seeding_callbacks(event):
            self.callbacks.call(event, **details)

    def _seeding_callbacks(self, event: str) -> AbstractContextManager[None]:
        """Return a context in which the callbacks have the global random generators to themselves, newly seeded.

        It does nothing without `max_staleness`, since only then do reward functions run on other threads meanwhile.
        """
        if not (self.settings.max_staleness and self._has_callbacks):
            return nullcontext()
        return locked_and_seeded_rngs(derive_seed(self.settings.seed, event, self.steps_done, self.ranks.rank))
