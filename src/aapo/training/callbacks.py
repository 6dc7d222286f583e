"""Users' callbacks, called as transformers' Trainer calls a `TrainerCallback`."""

import dataclasses
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

from aapo.distributed.ranks import Ranks, local_rank
from aapo.errors import AapoError, summarise
from aapo.models.probe.fast_path import original_attention
from aapo.training.learning_rates import LearningRates
from aapo.user_code.functions import where_raised


def checked_callbacks(given: Any) -> list[Any]:
    """One or several, each an object or a class."""
    listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
    for one in listed:
        if not any(name.startswith("on_") for name in dir(one)):
            raise AapoError(f"{one!r:.60} is no callback: it has no method such as on_log. Give a TrainerCallback.")
    return [one() if isinstance(one, type) else one for one in listed]


@dataclasses.dataclass
class Wishes:
    """What callbacks have asked for through their `control`."""

    should_training_stop: bool = False
    should_save: bool = False
    should_evaluate: bool = False


class Callbacks:
    def __init__(
        self,
        callbacks: Sequence[Any],
        ranks: Ranks,
        settings: Mapping[str, Any],
        model: Any,
        tokenizer: Any,
        learning_rates: LearningRates,
    ) -> None:
        self.callbacks, self.ranks, self.model, self.learning_rates = callbacks, ranks, model, learning_rates
        optimiser = learning_rates.optimiser
        scheduler = SimpleNamespace(get_last_lr=lambda: optimiser.rates)
        self.objects = {"processing_class": tokenizer, "optimizer": optimiser.adamw, "lr_scheduler": scheduler}
        self.wishes = Wishes()
        if callbacks:
            from transformers import TrainerControl, TrainerState

            self.arguments, self.control = _arguments(settings, ranks), TrainerControl()
            self.state = TrainerState(
                max_steps=settings["max_steps"],
                logging_steps=1,
                save_steps=settings["save_steps"],
                eval_steps=settings["eval_steps"],
                is_world_process_zero=ranks.is_first,
                is_local_process_zero=local_rank() == 0,
            )

    def move_to(self, step: int, epoch: float) -> None:
        if self.callbacks:
            self.state.global_step, self.state.epoch = step, epoch

    def take(self, wish: str) -> bool:
        """Whether it was wished since it was last taken."""
        was_wished = getattr(self.wishes, wish)
        setattr(self.wishes, wish, False)
        return was_wished

    def log(self, metrics: Mapping[str, Any]) -> None:
        if self.callbacks:
            logs = {name: value for name, value in metrics.items() if value is not None} | {"epoch": self.state.epoch}
            self.state.log_history.append(logs)
            self.call("on_log", logs=dict(logs))

    def call(self, event: str, **details: Any) -> None:
        """On every rank. What any of them wishes holds for all."""
        if self.callbacks:
            for name in set().union(*self.ranks.gather(lambda: self._call(event, details))):
                setattr(self.wishes, name, True)
            self.learning_rates.adopt_changes(self.ranks)

    def _call(self, event: str, details: dict[str, Any]) -> set[str]:
        rate_before = self.arguments.learning_rate
        for callback in (one for one in self.callbacks if hasattr(one, event)):
            try:
                with original_attention(
                    self.model, self.learning_rates.optimiser.policy.capabilities
                ):  # so that it can call the model, or generate
                    result = getattr(callback, event)(
                        self.arguments, self.state, self.control, model=self.model, **self.objects, **details
                    )
            except Exception as error:
                raise AapoError(
                    f"The callback {type(callback).__name__}.{event} raised {summarise(error)}{where_raised(error)}. "
                    "Mend it, and run the same script again."
                ) from error
            self.control = result if isinstance(result, type(self.control)) else self.control
        if self.arguments.learning_rate != rate_before:
            optimiser = self.learning_rates.optimiser
            optimiser.rates = [self.arguments.learning_rate] * len(optimiser.rates)
        wished = {name for name in vars(self.wishes) if getattr(self.control, name)}
        self.control.should_save = self.control.should_evaluate = False
        return wished


def eval_metrics(summary: Mapping[str, Any], is_only: bool) -> dict[str, Any]:
    """A held-out set's scores, under the names that a Trainer would give them."""
    prefix = "eval_" if is_only else f"eval_{summary['name']}_"
    values = {name: value.get("value") if isinstance(value, dict) else value for name, value in summary.items()}
    return {prefix + name: value for name, value in values.items() if name != "step" and isinstance(value, int | float)}


def _arguments(settings: Mapping[str, Any], ranks: Ranks) -> SimpleNamespace:
    """Our settings, over the defaults of those that only a Trainer has."""
    from transformers import TrainingArguments

    fields = dataclasses.fields(TrainingArguments)
    defaults = {field.name: field.default for field in fields if field.default is not dataclasses.MISSING}
    place = {"process_index": ranks.rank, "local_process_index": local_rank(), "world_size": ranks.size}
    return SimpleNamespace(**{**defaults, **settings, **place, "logging_steps": 1, "should_save": ranks.is_first})
