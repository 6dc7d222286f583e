"""One run of the study, boiled down to a row."""

import contextlib
import io
import json
import random
import tempfile
import time
from dataclasses import dataclass
from statistics import fmean, pstdev, pvariance
from typing import Any

import torch
from wide_products import widen_products

import aapo
from aapo.config.recipes import read_recipe
from aapo.data.synthetic import arithmetic
from aapo.devices.selection import has_fast_bfloat16
from aapo.testbed import task
from aapo.training.loop import TrainingLoop

_MOST_STEPS_OVER_EQUAL = 10  # how much longer than the others a cheap arm may go on


@dataclass(frozen=True)
class Cell:
    recipe: str
    settings: dict[str, Any]
    seed: int
    steps: int
    budget: float | None = None  # of compute; the run is scored there too


def compute_of(step: dict[str, Any], settings: Any) -> float:
    """In forward passes of a completion token. The reference's samples count, cached or not, as do discarded ones."""
    passes = 3 + bool(settings.beta) + 1 - 1 / settings.steps_per_generation
    return step["sampled_tokens"] + step["reference_tokens"] + passes * step["trained_tokens"]


class _Watcher:
    def __init__(self, cell: Cell) -> None:
        self.cell, self.row = cell, {}
        self.steps: list[dict[str, Any]] = []
        self.compute, self.due = 0.0, []

    def on_log(self, args: Any, state: Any, control: Any, logs: dict[str, Any], **_: Any) -> None:
        before, budget = self.compute, self.cell.budget or 0
        self.compute += compute_of(logs, args)
        self.steps.append(logs)
        is_spent = self.compute >= budget or state.global_step == state.max_steps
        self.due = [""] * (state.global_step == self.cell.steps) + ["_at_budget"] * (before < budget and is_spent)
        control.should_evaluate = bool(self.due)
        control.should_training_stop = is_spent and state.global_step >= self.cell.steps

    def on_evaluate(self, *_: Any, metrics: dict[str, float], **__: Any) -> None:
        for when in self.due:
            self.row |= {f"{name}{when}": metrics[f"eval_{name}"] for name in ("pass@1", "pass@8", "reward", "length")}
            self.row |= {f"steps{when}": len(self.steps), f"compute{when}": self.compute}


def run_cell(cell: Cell) -> dict[str, Any]:
    """Each seed has training problems of its own, and so reference samples of its own."""
    if cell.recipe == "quickstart":
        problems = random.Random(cell.seed).sample(arithmetic.problems("arithmetic"), 400)
    else:
        problems = task.generate_problems(read_recipe(cell.recipe)["dataset"], cell.seed)
    watcher, evaluate, start = _Watcher(cell), TrainingLoop.evaluate_if_due, time.perf_counter()
    with contextlib.ExitStack() as stack:
        folder, quiet = stack.enter_context(tempfile.TemporaryDirectory()), io.StringIO()
        stack.enter_context(contextlib.redirect_stdout(quiet))
        stack.enter_context(contextlib.redirect_stderr(quiet))
        if cell.settings.get("dtype") == "bfloat16" and not has_fast_bfloat16(torch.device("cpu")):
            stack.callback(widen_products()._destroy)
        stack.callback(setattr, TrainingLoop, "evaluate_if_due", evaluate)
        # The start is an arm of its own.
        TrainingLoop.evaluate_if_due = lambda loop: loop.steps_done and evaluate(loop)
        run = aapo.train(
            cell.recipe,
            dataset=problems,
            seed=cell.seed,
            max_steps=cell.steps * (_MOST_STEPS_OVER_EQUAL if cell.budget else 1),
            output_dir=f"{folder}/run",
            reference_cache="none",
            rollout_steps=0,
            callbacks=[watcher],
            **cell.settings,
        )
        model = json.loads((run / "run.json").read_text())["fingerprints"]["model"]
    steps = watcher.steps[: cell.steps]
    norms = [step["grad_norm"] for step in steps]
    return {
        "model": model[:8],
        **watcher.row,
        "zero_advantage": fmean(step["zero_advantage"] for step in steps),
        "equal_groups": 1 - fmean(step["mixed_groups"] for step in steps),
        "unsteadiness": pstdev(norms) / (fmean(norms) or 1),
        "loss_variance": pvariance([step["loss"] for step in steps]),
        "seconds": time.perf_counter() - start,
    }
