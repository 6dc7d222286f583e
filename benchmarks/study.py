"""Runs the study of docs/appendix/study.md, a process for each core, and prints its tables.

A job is one arm's tuning, or runs on one seed. Its rows are saved together, so a study that is stopped goes on where
it was, also on another machine.
"""

import argparse
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from operator import call
from pathlib import Path
from statistics import fmean

import psutil
from study_design import ARMS, FRESH_ARMS, MOST_DOUBLINGS, ONE_RATE, REAL_ARMS, REGIMES, TESTBED
from study_results import START, Results, Row, best_rate
from study_tables import best_candidates, pairs_of_unlike_rates, tables

from aapo.utils.console import progress_bar
from aapo.utils.cores import usable_cores

Job = Callable[[], list[Row]]
Runs = list[tuple[str, float]]  # an arm, and its rate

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


def play_seed(phase: str, name: str, seed: int, runs: Runs, budget: float | None) -> list[Row]:
    return [run(phase, name, arm, rate, seed, None if arm == START else budget) for arm, rate in runs]


@dataclass(frozen=True)
class Study:
    results: Results
    processes: int

    def compare(self, phase: str, names: Sequence[str], arms: Sequence[str]) -> None:
        """Each arm at its tuned rate."""
        rate = self.results.rate
        self._work("Tuning", [partial(tune, name, arm) for name in names for arm in arms if not rate(name, arm)])
        self._play(phase, {name: [(START, 0), *((arm, rate(name, arm)) for arm in arms)] for name in names})

    def repeat_at_one_rate(self, names: Sequence[str]) -> None:
        pairs = {name: pairs_of_unlike_rates(self.results, name).items() for name in names}
        runs = {name: sorted({(arm, rate) for pair, rate in pairs[name] for arm in pair}) for name in names}
        self._play(ONE_RATE, runs)

    def _play(self, phase: str, runs: dict[str, Runs]) -> None:
        jobs: list[Job] = []
        blocks = [(seed, name) for name in runs for seed in REGIMES[name].seeds(phase)]
        for seed, name in sorted(blocks):
            done = {(row["arm"], row["rate"]) for row in self.results.where(phase=phase, regime=name, seed=seed)}
            budget = None if phase == ONE_RATE else fmean(row["compute"] for row in self.results.tuned(name, "aapo"))
            left = [one for one in runs[name] if one not in done]
            # Another machine pretrains another testbed model, and all arms of a seed must meet the same.
            together = [left] if name in TESTBED else [[one] for one in left]
            jobs += [partial(play_seed, phase, name, seed, some, budget) for some in together if some]
        self._work("Seeds", jobs)

    def _work(self, title: str, jobs: list[Job]) -> None:
        if not jobs:
            return
        with get_context("spawn").Pool(self.processes) as pool, progress_bar(title, len(jobs), "job") as bar:
            for rows in pool.imap_unordered(call, jobs):
                self.results.add(rows)
                bar.update()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=Path(__file__).with_suffix(".csv"), help="what is done")
    parser.add_argument("--processes", type=int, default=usable_cores())
    parser.add_argument("--tables", action="store_true", help="run nothing")
    arguments = parser.parse_args()
    found, os.environ["OMP_NUM_THREADS"] = Results(arguments.results), "1"
    if not arguments.tables:
        testbed = Study(found, arguments.processes)
        testbed.compare("main", list(TESTBED), list(ARMS))
        testbed.compare("fresh", list(TESTBED), FRESH_ARMS)
        testbed.repeat_at_one_rate(list(TESTBED))
        real = Study(found, max(1, min(arguments.processes, int(psutil.virtual_memory().available / _REAL_JOB_BYTES))))
        real.compare("main", ["real"], [*REAL_ARMS, *best_candidates(found)])
        real.repeat_at_one_rate(["real"])
    print(tables(found))
