"""What depends on the step's number: things that are done periodically, and the learning rate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from aapo.distributed.ranks import Ranks
from aapo.training.optimiser import Optimiser


def is_due(step: int, every: int) -> bool:
    """Return whether this step is a multiple of the interval `every`. An interval of 0 means never."""
    return every > 0 and step % every == 0


@dataclass(frozen=True)
class Schedule:
    learning_rate: float
    lr_scheduler_type: str
    warmup_ratio: float
    min_lr_ratio: float

    def rate(self, step: int, steps: int) -> float:
        """Return the learning rate of `step`, counted from 1, in a run of `steps`. A warm-up starts from 0."""
        done, warmup = step - 1, math.ceil(self.warmup_ratio * steps)
        if done < warmup:
            return self.learning_rate * done / warmup
        if self.lr_scheduler_type == "inverse":
            # The paper's Theorem 2 needs rates whose sum diverges and whose squares have a finite sum.
            return self.learning_rate * warmup / done if warmup else self.learning_rate / step
        progress = (done - warmup) / (steps - warmup)
        left = {"constant": 1.0, "linear": 1 - progress, "cosine": (1 + math.cos(math.pi * progress)) / 2}
        return self.learning_rate * (self.min_lr_ratio + (1 - self.min_lr_ratio) * left[self.lr_scheduler_type])


class LearningRates:
    """Each parameter group follows the schedule until a callback sets its rate. That rate then holds."""

    def __init__(
        self, schedule: Schedule, steps: int, optimiser: Optimiser, overrides: Sequence[float | None] = ()
    ) -> None:
        self.schedule, self.steps, self.optimiser = schedule, steps, optimiser
        self.overrides = list(overrides) or [None] * len(optimiser.rates)
        self._applied = optimiser.rates

    def apply(self, step: int) -> None:
        """Set the optimiser's learning rates to the schedule's rate for this step, except those that a callback set."""
        scheduled = self.schedule.rate(min(step, self.steps), self.steps)
        self._set([scheduled if override is None else override for override in self.overrides])

    def adopt_changes(self, ranks: Ranks) -> None:
        """Make any learning rate that a callback has written into the optimiser override the schedule from now on.

        A change on any rank holds for all ranks, which must call this together.
        """
        rates = list(self._applied)
        for on_that_rank in ranks.run_and_gather(self._rates_set_by_callbacks):
            for group, rate in on_that_rank.items():
                rates[group] = self.overrides[group] = rate
        self._set(rates)

    def _rates_set_by_callbacks(self) -> dict[int, float]:
        """Return the rate of each parameter group that something else has written to since it was last set here."""
        # Rates are compared by identity, because a callback may write the present rate in order to hold it.
        return {group: rate for group, rate in enumerate(self.optimiser.rates) if rate is not self._applied[group]}

    def _set(self, rates: list[float]) -> None:
        """Give the optimiser these rates, and remember them so that a callback's later change can be noticed."""
        self._applied = self.optimiser.rates = rates
