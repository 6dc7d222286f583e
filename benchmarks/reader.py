"""Measure what a large set costs: reading its file, a run's first step, and checking every row with `aapo data`."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tabulate import tabulate
from workloads import save_hybrid_model

import aapo
from aapo.data.io.sources import Location, read_source


def write_problems(path: Path, size: int) -> Path:
    """Write `size` short problems as CSV or JSONL, according to the path's suffix."""
    is_csv = path.suffix == ".csv"
    with path.open("w") as file:
        if is_csv:
            file.write("question,answer\n")
        for number in range(size):
            row = {"question": f"A shop has {number} pears and buys 7 more. How many now?", "answer": str(number + 7)}
            print(",".join(row.values()) if is_csv else json.dumps(row), file=file)
    return path


def seconds_to_read(path: Path) -> float:
    start = time.perf_counter()
    list(read_source(Location(str(path)), {"question", "answer"}))
    return time.perf_counter() - start


def seconds_to_train(path: Path, model: str) -> float:
    """Time a whole run of one short step."""
    with tempfile.TemporaryDirectory() as output:
        start = time.perf_counter()
        aapo.train(
            model=model,
            dataset=str(path),
            prompts_per_step=1,
            num_generations=2,
            max_completion_length=2,
            max_steps=1,
            output_dir=output,
        )
        return time.perf_counter() - start


def cost_to_check(path: Path) -> tuple[float, float]:
    """Return the seconds and the peak megabytes that `aapo data` takes."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "aapo", "data", path], stdout=subprocess.DEVNULL)
    usage = os.wait4(process.pid, 0)[2]
    return time.perf_counter() - start, usage.ru_maxrss / 1e3


def main(scratch: Path) -> None:
    files = {
        (kind, size): write_problems(scratch / f"{size}.{kind}", size)
        for kind in ("jsonl", "csv")
        for size in (100_000, 1_000_000)
    }
    # A child's peak memory starts from its parent's, so these come before the parent has trained.
    checks = {key: cost_to_check(path) for key, path in files.items()}
    model = save_hybrid_model(scratch / "model")
    small = write_problems(scratch / "small.jsonl", 100)
    on_small_set = min(seconds_to_train(small, model) for _ in range(3))
    table = []
    for key, path in files.items():
        reading = seconds_to_read(path)
        added = seconds_to_train(path, model) - on_small_set
        table.append([*key, reading, added, added / reading, *checks[key]])
    headers = ["File", "Rows", "Reading, s", "Added to a run, s", "Ratio", "aapo data, s", "aapo data, MB"]
    print(tabulate(table, headers, floatfmt=".2f", intfmt=","))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
