"""Tests the runner behind `make test-gpu` and `make bench-gpu`. CI runs the small form of each."""

import ast
import sys
from pathlib import Path
from unittest.mock import ANY

import pytest
import torch
from support import runs

ROOT = Path(__file__).parents[2]
JOBS = """
import os, time
from support.isolated import Job, run_jobs
jobs = {
    "crashes": lambda _: os.abort(),
    "fails": lambda _: 1 / 0,
    "hangs": lambda _: time.sleep(600),
    "lacks": lambda _: 0,
    "works": lambda _: 42,
}
jobs = {name: Job(job, requires="no_such_package" if name == "lacks" else None) for name, job in jobs.items()}
results, _ = run_jobs(jobs, "test-gpu", side_by_side=True)
print([(one.status, one.value) for one in results.values()])
"""


@pytest.mark.slow
def test_the_runner_continues_after_a_failure_a_crash_and_a_hang(tmp_path):
    (tmp_path / "jobs.py").write_text(JOBS)
    result = runs.run_command([sys.executable, "jobs.py", "--small", "--minutes", 0.6], PYTHONPATH=str(ROOT / "tests"))
    expected = [("crashed", "SIGABRT"), ("failed", "ZeroDivisionError: division by zero"), ("timed out", ANY)]
    expected += [("skipped", "no_such_package is not installed"), ("passed", 42)]
    assert ast.literal_eval(result.stdout.splitlines()[-1]) == expected, result.stderr


@pytest.mark.slow
@pytest.mark.hardware
@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
@pytest.mark.parametrize("target", ["test-gpu", "bench-gpu"])
def test_a_missing_gpu_is_reported_without_a_traceback(target):
    result = runs.run_command(["make", target, f"PYTHON={sys.executable}"], cwd=ROOT)
    assert result.returncode and "finds no GPU" in result.stderr and "Traceback" not in result.stderr
