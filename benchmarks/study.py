"""Runs the study of docs/findings.md, a process for each core, and prints its tables.

A job is one arm's tuning, or all arms on one seed. Its rows are saved together, so a study that is stopped goes on
where it was, also on another machine: what is compared has always met the same pretrained model.
"""

import argparse
import multiprocessing
import os
from collections.abc import Callable, Sequence
from functools import partial
from operator import call
from pathlib import Path
from statistics import fmean

import psutil
from study_design import ARMS, FRESH_ARMS, FRESH_SEEDS, MOST_DOUBLINGS, REAL_ARMS, REGIMES, TESTBED
from study_results import START, Results, Row, best_rate
from study_tables import best_candidates, tables

from aapo.console import progress
from aapo.cores import usable_cores

_REAL_JOB_BYTES = 9e9


def run(phase: str, name: str, arm: str, rate: float, seed: int, budget: float | None = None) -> Row:
    from study_cell import Cell, run_cell

    regime = REGIMES[name]
    settings = {**regime.settings_of(arm), "learning_rate": rate}
    cell = Cell(regime.recipe, settings, seed, 1 if arm == START else regime.steps, budget)
    return {"phase": phase, "regime": name, "arm": arm, "rate": rate, "seed": seed, **run_cell(cell)}


def tune(name: str, arm: str) -> list[Row]:
    regime, rows = REGIMES[name], []
    ladder = [regime.first_rate * 2**power for power in range(-MOST_DOUBLINGS, MOST_DOUBLINGS + 1)]
    wanted = [regime.first_rate]
    while wanted:
        rows += [run("tuning", name, arm, rate, seed) for rate in wanted for seed in regime.tuning_seeds]
        best = ladder.index(best_rate(rows))
        wanted = sorted(set(ladder[max(0, best - 1) : best + 2]) - {row["rate"] for row in rows})
    return rows


def play_seed(phase: str, name: str, seed: int, rates: dict[str, float], budget: float) -> list[Row]:
    return [run(phase, name, arm, rate, seed, None if arm == START else budget) for arm, rate in rates.items()]


def study(results: Results, phase: str, names: Sequence[str], arms: Sequence[str], processes: int) -> None:
    def work(title: str, jobs: list[Callable[[], list[Row]]]) -> None:
        if not jobs:
            return
        with multiprocessing.get_context("spawn").Pool(processes) as pool, progress(title, len(jobs), "job") as bar:
            for rows in pool.imap_unordered(call, jobs):
                results.add(rows)
                bar.update()

    work("Tuning", [partial(tune, name, arm) for name in names for arm in arms if not results.tuned(name, arm)])
    rates = {name: {START: 0.0} | {arm: results.tuned(name, arm)[0]["rate"] for arm in arms} for name in names}
    budgets = {name: fmean(row["compute"] for row in results.tuned(name, "aapo")) for name in names}
    blocks = [(seed, name) for name in names for seed in (FRESH_SEEDS if phase == "fresh" else REGIMES[name].seeds)]
    jobs: list[Callable[[], list[Row]]] = []
    for seed, name in sorted(blocks):
        done = {row["arm"] for row in results.where(phase=phase, regime=name, seed=seed)}
        if left := {arm: rate for arm, rate in rates[name].items() if arm not in done}:
            jobs.append(partial(play_seed, phase, name, seed, left, budgets[name]))
    work("Seeds", jobs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=Path(__file__).with_suffix(".csv"), help="what is done")
    parser.add_argument("--processes", type=int, default=usable_cores())
    parser.add_argument("--tables", action="store_true", help="run nothing")
    arguments = parser.parse_args()
    found, os.environ["OMP_NUM_THREADS"] = Results(arguments.results), "1"
    if not arguments.tables:
        study(found, "main", list(TESTBED), list(ARMS), arguments.processes)
        study(found, "fresh", list(TESTBED), FRESH_ARMS, arguments.processes)
        fitting = max(1, min(arguments.processes, int(psutil.virtual_memory().available / _REAL_JOB_BYTES)))
        study(found, "main", ["real"], [*REAL_ARMS, *best_candidates(found)], fitting)
    print(tables(found))
