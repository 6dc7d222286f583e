"""Runs one cell of the study, which is one arm on one seed, and summarises it as a row of results."""

import contextlib
import io
import json
import random
import tempfile
import time
from dataclasses import dataclass
from statistics import fmean, pstdev, pvariance
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import digit_task
import torch
from wide_products import widen_products

import aapo
from aapo.config.recipes import read_recipe
from aapo.data.synthetic import arithmetic
from aapo.devices.selection import has_fast_bfloat16
from aapo.runs.folder import RunFolder
from aapo.testbed import task
from aapo.training.loop import TrainingLoop
from aapo.utils.storage import read_jsonl

_MAX_STEPS_FACTOR = 10  # To spend its budget, a cheap arm may take up to this many times the usual steps.


@dataclass(frozen=True)
class Cell:
    """One training run of the study."""

    recipe: str
    settings: dict[str, Any]
    seed: int
    steps: int
    budget: float | None = None  # The run is also scored when it has used this much compute.


def step_compute(step: dict[str, Any], settings: SimpleNamespace) -> float:
    """Return a step's cost in forward passes of one completion token.

    The reference's samples count whether or not they were cached, and so do samples that were discarded.
    """
    passes = 3 + bool(settings.beta) + 1 - 1 / settings.steps_per_generation
    of_teacher = step["sampled_tokens"] if settings.teacher_model else 0
    # A group's hint is read once by the policy, once by the reference, and in each pass of the update.
    of_hints = step.get("hint_tokens", 0) * step["sampled_prompts"] * (2 + passes)
    return step["sampled_tokens"] + step["reference_tokens"] + passes * step["trained_tokens"] + of_teacher + of_hints


class _ScoringCallback:
    """Scores a run after the cell's steps and again when its budget is spent, and stops it once both are done."""

    def __init__(self, cell: Cell) -> None:
        self.cell = cell
        self.row: dict[str, float] = {}
        self.steps: list[dict[str, Any]] = []
        self.compute = 0.0
        self.due_suffixes: list[str] = []  # The next evaluation fills the columns that have these suffixes.

    def on_train_begin(self, args: Any, *_: Any, **__: Any) -> None:
        warm_start = RunFolder(args.output_dir).warm_start
        self.compute = sum(step_compute(step, args) for step in read_jsonl(warm_start.metrics))

    def on_log(self, args: Any, state: Any, control: Any, logs: dict[str, Any], **_: Any) -> None:
        budget = self.cell.budget or 0
        had_budget_left = self.compute < budget
        self.compute += step_compute(logs, args)
        self.steps.append(logs)
        is_spent = self.compute >= budget or state.global_step == state.max_steps
        self.due_suffixes = []
        if state.global_step == self.cell.steps:
            self.due_suffixes.append("")
        if had_budget_left and is_spent:
            self.due_suffixes.append("_at_budget")
        control.should_evaluate = bool(self.due_suffixes)
        control.should_training_stop = is_spent and state.global_step >= self.cell.steps

    def on_evaluate(self, *_: Any, metrics: dict[str, float], **__: Any) -> None:
        for suffix in self.due_suffixes:
            self.row |= {
                f"{name}{suffix}": metrics[f"eval_{name}"] for name in ("pass@1", "pass@8", "reward", "length")
            }
            self.row |= {f"steps{suffix}": len(self.steps), f"compute{suffix}": self.compute}


def _settings_of_seed(cell: Cell) -> dict[str, Any]:
    """Return a seed's own training problems or its own model. Either gives it its own reference samples."""
    if cell.recipe == "quickstart":
        return {"dataset": random.Random(cell.seed).sample(arithmetic.problems("arithmetic"), 400)}
    if cell.recipe == digit_task.RECIPE:
        return digit_task.datasets(cell.seed)
    if cell.recipe == "testbed-chain":
        return {"model": f"testbed:chain-model-{cell.seed}"}
    return {"dataset": task.generate_problems(read_recipe(cell.recipe)["dataset"], cell.seed)}


def run_cell(cell: Cell) -> dict[str, Any]:
    """Train, and return the run's row."""
    callback = _ScoringCallback(cell)
    evaluate_if_due = TrainingLoop.evaluate_if_due

    def evaluate_except_at_start(loop: TrainingLoop) -> None:
        if loop.steps_done:  # The untrained model is an arm of its own.
            evaluate_if_due(loop)

    start = time.perf_counter()
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        quiet = io.StringIO()
        stack.enter_context(contextlib.redirect_stdout(quiet))
        stack.enter_context(contextlib.redirect_stderr(quiet))
        dtype = (read_recipe(cell.recipe) | cell.settings).get("dtype")
        if dtype == "bfloat16" and not has_fast_bfloat16(torch.device("cpu")):
            stack.callback(widen_products()._destroy)
        stack.enter_context(patch.object(TrainingLoop, "evaluate_if_due", evaluate_except_at_start))
        run = aapo.train(
            cell.recipe,
            seed=cell.seed,
            max_steps=cell.steps * (_MAX_STEPS_FACTOR if cell.budget else 1),
            output_dir=f"{folder}/run",
            reference_cache="none",
            rollout_steps=0,
            callbacks=[callback],
            **_settings_of_seed(cell) | cell.settings,
        )
        model = json.loads((run / "run.json").read_text())["fingerprints"]["model"]
    steps = callback.steps[: cell.steps]
    norms = [step["grad_norm"] for step in steps]
    return {
        "model": model[:8],
        **callback.row,
        "zero_advantage": fmean(step["zero_advantage"] for step in steps),
        "equal_groups": 1 - fmean(step["mixed_groups"] for step in steps),
        "unsteadiness": pstdev(norms) / (fmean(norms) or 1),
        "loss_variance": pvariance([step["loss"] for step in steps]),
        "seconds": time.perf_counter() - start,
    }
