"""Measures whether a long `aapo compare` slows down or grows in memory. A cell is one of its training runs."""

import json
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import psutil
from tables import print_table
from workloads import write_rows

from aapo.data.synthetic import arithmetic

CELLS = 12


def print_cell_costs(model: str, dtype: str, scratch: Path) -> None:
    """Run a comparison of identical cells, and print each one's time and the memory that is held after it."""
    starts = list(_watch_cell_starts(model, dtype, scratch))
    rows = []
    for number, ((start, _), (end, memory)) in enumerate(pairwise(starts), 1):
        rows.append([number, f"{end - start:.1f}", f"{memory / 1e9:.2f}"])
    print_table("Identical runs in one `aapo compare`", rows, ["Cell", "Seconds", "Held after it (GB)"])


def _watch_cell_starts(model: str, dtype: str, scratch: Path) -> Iterator[tuple[float, int]]:
    """Run `aapo compare`, and yield the time and its memory as each cell starts. An extra cell ends the last."""
    grid = scratch / "cells.yaml"
    grid.write_text(json.dumps({f"cell {number}": {} for number in range(CELLS + 1)}))
    held_out = write_rows(scratch / "cells.jsonl", arithmetic.problems("arithmetic-test")[:16])
    flags = {"model": model, "dtype": dtype, "grid": grid, "seeds": 0, "max-steps": 2, "eval-dataset": held_out}
    flags |= {"reference-cache": "none", "save-steps": 0, "output-dir": scratch / "cells"}
    command = [sys.executable, "-m", "aapo", "compare", "quickstart"]
    command += [f"--{name}={value}" for name, value in flags.items()]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        for line in process.stderr or ():
            if line.startswith("Run "):
                yield time.perf_counter(), psutil.Process(process.pid).memory_info().rss
                for weights in [*scratch.glob("cells/*/*/checkpoints"), *scratch.glob("cells/*/*/final")]:
                    shutil.rmtree(weights)  # These take 2 GB for each cell.
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command, stderr=line)
