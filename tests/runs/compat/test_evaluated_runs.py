"""Evaluations of a run that each release really begins. Those releases took no settings from the run."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from support import runs

import aapo

ROOT = Path(__file__).parents[3]
SETTINGS = {"max_completion_length": 4, "dtype": "float32"}
BEGIN = f"""
import aapo
aapo.train("recipe.yaml", output_dir="run")
aapo.evaluate("run", "problems.jsonl", output_dir="named", **{SETTINGS})
aapo.evaluate("run", "problems.jsonl", **{SETTINGS})
"""


@pytest.mark.slow
@pytest.mark.parametrize("release", ["a26fae6", "8e78b62"])
def test_an_evaluation_of_a_run_goes_on_as_it_began_and_a_new_one_uses_the_run(release, small, tmp_path):
    archive = subprocess.run(["git", "archive", release, "src"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this copy lacks the project's history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path / "release", filter="data")
    job = {"system_prompt": "be brief", "eval_dataset": "problems.jsonl", "eval_limit": 3}
    runs.write_recipe(tmp_path / "recipe.yaml", {**small, **job})
    begun = runs.run_command([sys.executable, "-c", BEGIN], PYTHONPATH=str(tmp_path / "release/src"))
    assert begun.returncode == 0, begun.stderr

    (default_folder,) = Path("evals").iterdir()
    for folder, output_dir in [(Path("named"), "named"), (default_folder, None)]:
        log = folder / "samples/problems.jsonl"
        before = runs.rows(log)
        for _ in range(2):  # The second time, the record is one that this release wrote.
            runs.write_rows(log, before[:2])
            results = aapo.evaluate("run", "problems.jsonl", output_dir=output_dir, **SETTINGS)
            assert results["output_dir"] == str(folder) and "reward" not in results["benchmarks"]["problems"]
            assert [(row["prompt"], row["completion"]) for row in runs.rows(log)] == [
                (row["prompt"], row["completion"]) for row in before
            ]

    held_out = aapo.evaluate("run")
    assert "be brief" in runs.rows(f"{held_out['output_dir']}/samples/problems.jsonl")[0]["prompt"]
    assert held_out["benchmarks"]["problems"]["reward"]["value"] == pytest.approx(
        runs.rows("run/evals.jsonl")[-1]["reward"]
    )
