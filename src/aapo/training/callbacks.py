"""Users' callbacks, called as transformers' Trainer calls a `TrainerCallback`."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Literal

from transformers import PreTrainedTokenizerBase

from aapo.config.training import TrainSettings
from aapo.distributed.ranks import Ranks, local_rank
from aapo.errors import AapoError, summarise_error
from aapo.models.probe.fast_path import original_attention
from aapo.policy.policy import Policy
from aapo.runs.best_step import BestStep, BestStepRule
from aapo.training.schedule import LearningRates
from aapo.user_code.functions import error_location

_CONTROL_FLAGS = ("should_training_stop", "should_save", "should_evaluate")


def checked_callbacks(given: object) -> list[object]:
    """Return the `callbacks` argument, which may be None, one callback or several, as a list of instances.

    A class is instantiated. Raise `AapoError` for anything that has no `on_...` method.
    """
    if given is None:
        return []
    callbacks = given if isinstance(given, list | tuple) else [given]
    for callback in callbacks:
        if not any(name.startswith("on_") for name in dir(callback)):
            raise AapoError(
                f"{callback!r:.60} is no callback: it has no method such as on_log. Give a TrainerCallback."
            )
    return [callback() if isinstance(callback, type) else callback for callback in callbacks]


class CallbackHandler:
    """Calls the callbacks on every rank. What one of them asks for on any rank holds for all ranks."""

    def __init__(
        self,
        callbacks: Sequence[object],
        settings: TrainSettings,
        policy: Policy,
        tokenizer: PreTrainedTokenizerBase,
        learning_rates: LearningRates,
    ) -> None:
        self.callbacks, self.policy, self.ranks, self.learning_rates = callbacks, policy, policy.ranks, learning_rates
        self._requests: set[str] = set()  # These are the flags that callbacks have set on their `control`.
        optimiser = learning_rates.optimiser
        self._keywords = {
            "model": policy.peft_model or policy.model,
            "processing_class": tokenizer,
            "optimizer": optimiser.adamw,
            "lr_scheduler": SimpleNamespace(get_last_lr=lambda: optimiser.rates),
        }
        if callbacks:
            from transformers import TrainerControl, TrainerState  # These are slow to import.

            self.args, self.control = _training_arguments(settings, self.ranks), TrainerControl()
            self.state = TrainerState(
                max_steps=settings.max_steps,
                logging_steps=1,
                save_steps=settings.save_steps,
                eval_steps=settings.eval_steps,
                is_world_process_zero=self.ranks.is_first,
                is_local_process_zero=local_rank() == 0,
            )

    @property
    def should_training_stop(self) -> bool:
        return "should_training_stop" in self._requests

    def pop_request(self, flag: Literal["should_save", "should_evaluate"]) -> bool:
        """Return whether a callback has set this control flag, and clear the flag."""
        was_set = flag in self._requests
        self._requests.discard(flag)
        return was_set

    def set_progress(self, step: int, epoch: float) -> None:
        """Set the step and the epoch that callbacks see in their `state`."""
        if self.callbacks:
            self.state.global_step, self.state.epoch = step, epoch

    def set_best(self, best: BestStep, checkpoint: Path) -> None:
        """Set the best held-out score so far, which `EarlyStoppingCallback` compares each new one with."""
        if self.callbacks:
            self.state.best_global_step, self.state.best_metric = best
            self.state.best_model_checkpoint = str(checkpoint)

    def log(self, metrics: Mapping[str, float | None]) -> None:
        """Add a step's metrics to the callbacks' `log_history`, with the epoch and without Nones, and call `on_log`."""
        if self.callbacks:
            logs = {name: value for name, value in metrics.items() if value is not None} | {"epoch": self.state.epoch}
            self.state.log_history.append(logs)
            self.call("on_log", logs=dict(logs))

    def call(self, event: str, **details: object) -> None:
        """Call each callback's method for this event, such as "on_save". All ranks must call this together.

        The control flags and learning rates that a callback sets on any rank take effect on all ranks.
        """
        if self.callbacks:
            self._requests.update(*self.ranks.run_and_gather(lambda: self._call_on_this_rank(event, details)))
            self.learning_rates.adopt_changes(self.ranks)

    def _call_on_this_rank(self, event: str, details: dict[str, object]) -> set[str]:
        """Call the callbacks, and return the flags that they set on their `control`.

        A change that they make to `args.learning_rate` is written to the optimiser. An error in a callback is raised as
        an `AapoError`.
        """
        rate_before = self.args.learning_rate
        for callback in (one for one in self.callbacks if hasattr(one, event)):
            try:
                with original_attention(self.policy.model, self.policy.capabilities):  # It may call the model.
                    result = getattr(callback, event)(self.args, self.state, self.control, **self._keywords, **details)
            except Exception as error:
                raise AapoError(
                    f"The callback {type(callback).__name__}.{event} raised {summarise_error(error)}"
                    f"{error_location(error)}. Fix it, and run the same script again."
                ) from error
            if isinstance(result, type(self.control)):
                self.control = result
        if self.args.learning_rate != rate_before:
            optimiser = self.learning_rates.optimiser
            optimiser.rates = [self.args.learning_rate] * len(optimiser.rates)
        flags = {flag for flag in _CONTROL_FLAGS if getattr(self.control, flag)}
        self.control.should_save = self.control.should_evaluate = False
        return flags


def _training_arguments(settings: TrainSettings, ranks: Ranks) -> SimpleNamespace:
    """Return the callbacks' `args`: our settings, and the defaults of `TrainingArguments` for those that we lack."""
    from transformers import IntervalStrategy, TrainingArguments

    fields = dataclasses.fields(TrainingArguments)
    defaults = {field.name: field.default for field in fields if field.default is not dataclasses.MISSING}
    place = {"process_index": ranks.rank, "local_process_index": local_rank(), "world_size": ranks.size}
    derived: dict[str, object] = {"logging_steps": 1, "should_save": ranks.is_first}
    derived["eval_strategy"] = (
        IntervalStrategy.STEPS if settings.eval_dataset and settings.eval_steps else IntervalStrategy.NO
    )
    if settings.keeps_best:
        rule = settings.select(BestStepRule)
        derived |= {"metric_for_best_model": rule.metric, "greater_is_better": rule.prefers_greater}
    return SimpleNamespace(**{**defaults, **vars(settings), **place, **derived})
