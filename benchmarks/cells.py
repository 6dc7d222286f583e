"""Does a long `aapo compare` slow down, or grow? Here every cell does the very same work."""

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


def show_cells(model: str, dtype: str, scratch: Path) -> None:
    starts = list(_starts(model, dtype, scratch))
    rows = [
        [number, f"{end - start:.1f}", f"{held / 1e9:.2f}"]
        for number, ((start, _), (end, held)) in enumerate(pairwise(starts), 1)
    ]
    print_table("Equal cells of a comparison", rows, ["Cell", "Seconds", "Held after it (GB)"])


def _starts(model: str, dtype: str, scratch: Path) -> Iterator[tuple[float, int]]:
    """The clock and the process's memory as each cell starts. An extra cell marks the end of the last."""
    grid = scratch / "cells.yaml"
    grid.write_text(json.dumps({f"cell {number}": {} for number in range(CELLS + 1)}))
    held_out = write_rows(scratch / "cells.jsonl", arithmetic.problems("arithmetic-test")[:16])
    flags = {"model": model, "dtype": dtype, "grid": grid, "seeds": 0, "max-steps": 2, "eval-dataset": held_out}
    flags |= {"reference-cache": "none", "save-steps": 0, "output-dir": scratch / "cells"}
    command = [sys.executable, "-m", "aapo", "compare", "quickstart", *(f"--{k}={v}" for k, v in flags.items())]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        for line in process.stderr or ():
            if line.startswith("Run "):
                yield time.perf_counter(), psutil.Process(process.pid).memory_info().rss
                for weights in [*scratch.glob("cells/*/*/checkpoints"), *scratch.glob("cells/*/*/final")]:
                    shutil.rmtree(weights)  # 2 GB a cell
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command, stderr=line)
