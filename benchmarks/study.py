"""Run the study of docs/appendix/study.md, with one process for each core, and print its tables.

A job is one or more runs on one seed. Its rows are saved together, so a study that was stopped resumes
where it was. That works on another machine too, but finish the tuning on one, since each pretrains its own models.
"""

import argparse
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from operator import call
from pathlib import Path
from statistics import fmean

import psutil
from study_design import ALL_REGIMES, ARMS, FRESH_ARMS, MAX_DOUBLINGS, ONE_RATE, REAL_ARMS, TESTBED
from study_results import START, Results, Row, best_rate
from study_tables import best_candidates, pairs_with_different_rates, tables

from aapo.utils.console import progress_bar
from aapo.utils.cores import usable_cores

Job = Callable[[], list[Row]]
Runs = list[tuple[str, float]]  # Each run is an arm and its learning rate.

_REAL_JOB_BYTES = 9e9  # A run of the real model needs this much memory.


def run_arm(phase: str, regime_name: str, arm: str, rate: float, seed: int, budget: float | None = None) -> Row:
    """Train one arm at one learning rate on one seed, and return its row of results."""
    from study_cell import Cell, run_cell

    regime = ALL_REGIMES[regime_name]
    settings = {**regime.settings_for(arm), "learning_rate": rate}
    steps = 1 if arm == START else regime.steps - settings.get("warm_start_steps", 0)
    cell = Cell(regime.recipe, settings, seed, steps, budget)
    return {"phase": phase, "regime": regime_name, "arm": arm, "rate": rate, "seed": seed, **run_cell(cell)}


def untried_rates(results: Results, regime_name: str, arm: str) -> list[tuple[float, int]]:
    """Return the rates and seeds that an arm's tuning needs next. It ends once the best rate has both neighbours."""
    regime, rows = ALL_REGIMES[regime_name], results.where(phase="tuning", regime=regime_name, arm=arm)
    done = {(row["rate"], row["seed"]) for row in rows}

    def lacking(rates: Iterable[float]) -> list[tuple[float, int]]:
        return [(rate, seed) for rate in rates for seed in regime.tuning_seeds if (rate, seed) not in done]

    if unfinished := lacking({regime.first_rate, *(rate for rate, _ in done)}):
        return unfinished
    candidates = [regime.first_rate * 2**power for power in range(-MAX_DOUBLINGS, MAX_DOUBLINGS + 1)]
    best = candidates.index(best_rate(rows))
    return lacking(candidates[max(0, best - 1) : best + 2])


def run_seed(phase: str, regime_name: str, seed: int, runs: Runs, budget: float | None) -> list[Row]:
    """Do the runs one after another on one seed. The untrained model gets no compute budget."""
    return [run_arm(phase, regime_name, arm, rate, seed, None if arm == START else budget) for arm, rate in runs]


@dataclass(frozen=True)
class Study:
    """Does the runs that the results still lack, in a pool of processes."""

    results: Results
    processes: int

    def compare(self, phase: str, regimes: Sequence[str], arms: Sequence[str]) -> None:
        """Tune each arm's learning rate in each regime, and then run the arm at that rate on this phase's seeds."""
        while jobs := [
            partial(run_seed, "tuning", regime, seed, [(arm, rate)], None)
            for regime in regimes
            for arm in arms
            for rate, seed in untried_rates(self.results, regime, arm)
        ]:
            self._run_jobs("Tuning", jobs)
        rate = self.results.tuned_rate
        runs = {regime: [(START, 0), *((arm, rate(regime, arm)) for arm in arms)] for regime in regimes}
        self._run_missing(phase, runs)

    def repeat_at_one_rate(self, regimes: Sequence[str]) -> None:
        """Where a claim compares two arms with different learning rates, run both again at the first one's rate."""
        runs = {}
        for regime in regimes:
            pairs = pairs_with_different_rates(self.results, regime)
            runs[regime] = sorted({(arm, rate) for pair, rate in pairs.items() for arm in pair})
        self._run_missing(ONE_RATE, runs)

    def _run_missing(self, phase: str, runs: dict[str, Runs]) -> None:
        """Do each regime's runs on all seeds of this phase, except those that already have a row."""
        jobs: list[Job] = []
        blocks = [(seed, regime) for regime in runs for seed in ALL_REGIMES[regime].seeds(phase)]
        for seed, regime in sorted(blocks):
            done = {(row["arm"], row["rate"]) for row in self.results.where(phase=phase, regime=regime, seed=seed)}
            budget = None
            if phase != ONE_RATE:  # Every arm is also scored when it has used as much compute as AAPO does.
                budget = fmean(row["compute"] for row in self.results.best_tuning_rows(regime, "aapo"))
            missing = [run for run in runs[regime] if run not in done]
            # Each machine pretrains a different testbed model, and all arms of a seed must start from the same one.
            batches = [missing] if ALL_REGIMES[regime].recipe.startswith("testbed") else [[run] for run in missing]
            jobs += [partial(run_seed, phase, regime, seed, batch, budget) for batch in batches if batch]
        self._run_jobs("Seeds", jobs)

    def _run_jobs(self, title: str, jobs: list[Job]) -> None:
        """Run the jobs in parallel, and save each one's rows as soon as it ends."""
        if not jobs:
            return
        with get_context("spawn").Pool(self.processes) as pool, progress_bar(title, len(jobs), "job") as bar:
            for rows in pool.imap_unordered(call, jobs):
                self.results.add(rows)
                bar.update()


def real_model_processes(wanted: int) -> int:
    """Return how many runs of the real model to do at once, which is `wanted` if the memory allows."""
    return max(1, min(wanted, int(psutil.virtual_memory().available / _REAL_JOB_BYTES)))


def parse_arguments(script: str, description: str | None) -> argparse.Namespace:
    """Read a study's command line. By default its results are in a CSV file that is named after the script."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--results", type=Path, default=Path(script).with_suffix(".csv"), help="the runs so far")
    parser.add_argument("--processes", type=int, default=usable_cores())
    parser.add_argument("--tables", action="store_true", help="only print the tables")
    return parser.parse_args()


if __name__ == "__main__":
    arguments = parse_arguments(__file__, __doc__)
    os.environ["OMP_NUM_THREADS"] = "1"
    results = Results(arguments.results)
    if not arguments.tables:
        testbed = Study(results, arguments.processes)
        testbed.compare("main", list(TESTBED), list(ARMS))
        testbed.compare("fresh", list(TESTBED), FRESH_ARMS)
        testbed.repeat_at_one_rate(list(TESTBED))
        real = Study(results, real_model_processes(arguments.processes))
        real.compare("main", ["real"], [*REAL_ARMS, *best_candidates(results)])
        real.repeat_at_one_rate(["real"])
    print(tables(results))
