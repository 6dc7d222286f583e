"""Passing the training loop's events on to a trainer's callbacks, with TRL's steps, metrics and strategies."""

import math
import time
from collections.abc import Callable, Mapping
from statistics import fmean
from typing import TYPE_CHECKING, Any

from transformers import TrainerControl, TrainerState
from transformers.trainer_utils import speed_metrics

from aapo.runs.folder import RunFolder
from aapo.trl.metrics import Metrics, average_steps, evaluation_metrics, step_metrics
from aapo.trl.output_dir import LOG_HISTORY, link_checkpoints
from aapo.trl.settings import TranslatedConfig
from aapo.utils.storage import read_jsonl, to_jsonl, write_atomically

if TYPE_CHECKING:
    from aapo.trl.trainer import GRPOTrainer

_REQUESTS = ("should_training_stop", "should_save", "should_evaluate")


def _relayed(handler: Callable[..., None]) -> Callable[..., None]:
    """Wrap a method of `TrainerCallbacks` so that the training loop can call it as a callback's event.

    The loop's state is copied to the trainer before the method runs, and the trainer's control flags are copied back
    after it. Any error is also kept in `failure`.
    """

    def relay(self: "TrainerCallbacks", _: object, loop: TrainerState, control: TrainerControl, **given: Any) -> None:
        trainer, state, updates = self.trainer, self.trainer.state, self.config.updates_per_step
        for name in ("model", "optimizer", "lr_scheduler"):
            setattr(trainer.callback_handler, name, given[name])
        self._step, self._epoch = loop.global_step, loop.epoch
        state.max_steps = loop.max_steps * updates
        if loop.best_global_step is not None:
            state.best_global_step = loop.best_global_step * updates
            state.best_metric, state.best_model_checkpoint = loop.best_metric, loop.best_model_checkpoint
        try:
            handler(self, **given)
        except Exception as error:
            self.failure = error
            raise
        for request in _REQUESTS:
            setattr(control, request, getattr(trainer.control, request))
        trainer.control.should_save = trainer.control.should_evaluate = False

    return relay


class TrainerCallbacks:
    """A callback of the training loop that passes each event on to the trainer's own callbacks, as TRL would.

    transformers' `DefaultFlowCallback`, which is one of those, decides when to log, evaluate and save.
    """

    def __init__(self, trainer: "GRPOTrainer", config: TranslatedConfig, folder: RunFolder) -> None:
        self.trainer, self.config, self.folder = trainer, config, folder
        self.failure: Exception | None = None  # The loop rewords an error, and a script may want to catch its own.
        self.has_begun = False
        self.summary: Metrics = {}
        self._unlogged: list[Metrics] = []
        self._first_step = self._step = 0
        self._epoch, self._start_time, self._is_epoch_open = 0.0, time.time(), False
        self._call = trainer._call_callbacks

    @_relayed
    def on_train_begin(self, **_: object) -> None:
        """Set up the trainer's `state`, cut its stored log history back to the resumed step, and pass the event on."""
        trainer, state = self.trainer, self.trainer.state
        self.has_begun, self._first_step, self._start_time = True, self._step, time.time()
        self._advance_to(self._step * self.config.updates_per_step)
        state.compute_steps(trainer.args, state.max_steps)
        state.num_train_epochs = math.ceil(self._epoch_at(state.max_steps) or trainer.args.num_train_epochs)
        history = self.folder.path / LOG_HISTORY
        rows = [row for row in read_jsonl(history) if "train_loss" not in row]  # This run logs a new summary.
        state.log_history = [row for row in rows if self._step and row["step"] <= state.global_step]
        if trainer.is_world_process_zero():
            write_atomically(history, to_jsonl(state.log_history))
        self._call("on_train_begin")

    @_relayed
    def on_step_begin(self, **_: object) -> None:
        """Pass the event on, after `on_epoch_begin` if this is the first step of an epoch."""
        if not self._is_epoch_open:
            self._is_epoch_open = True
            self._call("on_epoch_begin")
        self._call("on_step_begin")

    @_relayed
    def on_log(self, logs: Mapping[str, Any], **_: object) -> None:
        """Record a batch's metrics, call `on_step_end` for each of its optimiser steps, and log if that is due.

        If the epoch is over or training is to stop, this also calls `on_epoch_end`.
        """
        state = self.trainer.state
        epoch_before = state.epoch
        self._unlogged.append(step_metrics(self.folder, logs))
        while state.global_step < self._step * self.config.updates_per_step:
            self._advance_to(state.global_step + 1)
            self._call("on_step_end")
        self._log_if_due()
        if int(state.epoch) > int(epoch_before) or self.trainer.control.should_training_stop:
            self._is_epoch_open = False
            self._call("on_epoch_end")
            self._log_if_due()

    @_relayed
    def on_save(self, **_: object) -> None:
        """Give the new checkpoint a link under TRL's name, checkpoint-N, and pass the event on."""
        if self.trainer.is_world_process_zero():
            link_checkpoints(self.folder, self.config.updates_per_step)
        self._call("on_save")

    @_relayed
    def on_evaluate(self, metrics: Mapping[str, float], **_: object) -> None:
        """Log the held-out scores under TRL's names and pass the event on, but at step 0 only with `eval_on_start`."""
        if self._step == 0 and not self.trainer.args.eval_on_start:
            return  # aapo always scores the starting model, as the baseline of its report.
        of_step = [row for row in read_jsonl(self.folder.evals) if row["step"] == self._step]
        current = [row for row in of_step if f"eval_{row['name']}_problems" in metrics]
        scored = [(summary, self.folder.read_eval_groups(summary)) for summary in current]
        logs = evaluation_metrics(scored, "eval", is_named=isinstance(self.trainer.eval_dataset, Mapping))
        self.trainer.log(logs)
        self._call("on_evaluate", metrics=logs)

    @_relayed
    def on_train_end(self, **_: object) -> None:
        """Compute and log the run's `summary`, such as `train_loss`, and pass the event on.

        As in TRL, the summary also has the metrics of any steps that have not been logged.
        """
        rows = read_jsonl(self.folder.metrics)
        updates = (self._step - self._first_step) * self.config.updates_per_step
        prompts = sum(row["sampled_prompts"] for row in rows[self._first_step :])
        rest = average_steps(self._unlogged)
        self.summary = {name: rest[name] for name in rest if name not in ("loss", "grad_norm", "learning_rate")}
        self.summary |= speed_metrics("train", self._start_time, num_samples=prompts, num_steps=updates)
        self.summary["train_loss"] = fmean(row["loss"] for row in rows) if rows else 0.0
        self.trainer.log(self.summary)
        self._call("on_train_end")

    def _advance_to(self, global_step: int) -> None:
        """Set the trainer's `state.global_step`, and its `state.epoch` to match."""
        state = self.trainer.state
        state.global_step, state.epoch = global_step, self._epoch_at(global_step) or self._epoch

    def _epoch_at(self, global_step: int) -> float | None:
        """Return the number of epochs after this many of TRL's steps, or None if the dataset has no length."""
        steps = self.config.steps_per_epoch
        return global_step / (steps * self.config.updates_per_step) if steps else None

    def _log_if_due(self) -> None:
        """Log the mean metrics of the steps since the last log, if a callback has set `control.should_log`."""
        if self.trainer.control.should_log and self._unlogged:
            logs, self._unlogged = average_steps(self._unlogged), []
            self.trainer.log(logs)
