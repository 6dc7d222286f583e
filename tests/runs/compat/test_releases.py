"""Runs and evaluations that each release really begins, finished by today's code."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import runs, tiny

import aapo

ROOT = Path(__file__).parents[3]
pytestmark = pytest.mark.slow

BEGIN = """
import shutil, aapo
aapo.train("recipe.yaml", output_dir="run", max_steps=2)
shutil.copytree("run", "theirs")
aapo.train("recipe.yaml", output_dir="theirs", max_steps=4)
aapo.evaluate("model", "rows.jsonl", output_dir="eval", max_completion_length=4, dtype="float32")
"""


@pytest.fixture(params=["a26fae6", "8e78b62"])
def release(request, tmp_path):
    """Unpack an earlier release from the git history, and return the folder of its source."""
    archive = subprocess.run(["git", "archive", request.param, "src"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this copy lacks the project's history")
    (tmp_path / "release.tar").write_bytes(archive.stdout)
    shutil.unpack_archive(tmp_path / "release.tar", tmp_path / "release")
    return tmp_path / "release/src"


def test_a_run_and_an_evaluation_go_on_with_the_prompts_that_they_had(release, small, tmp_path):
    tiny.make_model(tmp_path / "model", tokenizer=tiny.make_tokenizer(None))
    rows = [{"prompt": f"what is {at}? ", "context": f"it is {at}", "answer": str(at)} for at in range(6)]
    runs.write_rows(tmp_path / "rows.jsonl", rows)
    shutil.copy(Path(runs.REWARDS), tmp_path)
    job = {**small, "model": "model", "dataset": "rows.jsonl", "reward_funcs": ["rewards.py:digits"]}
    del job["prompts_per_step"]
    # Releases round differently in bfloat16, which a TRL recipe gets where the processor has it.
    trl_keys = {"per_device_train_batch_size": 8, "lr_scheduler_type": "constant", "bf16": False}
    runs.write_recipe(tmp_path / "recipe.yaml", {**job, **trl_keys})
    begun = runs.run_command([sys.executable, "-c", BEGIN], PYTHONPATH=str(release))
    assert begun.returncode == 0, begun.stderr

    for steps in (3, 4):
        run = aapo.train("recipe.yaml", output_dir="run", max_steps=steps)
        for name in ("prompt_ids", "completion_ids"):
            ours, theirs = ([row[name] for row in runs.rollouts(one, steps)] for one in (run, tmp_path / "theirs"))
            assert ours == theirs
    torch.testing.assert_close(runs.weights(run / "final"), runs.weights(tmp_path / "theirs/final"), atol=1e-4, rtol=0)
    new = aapo.train("recipe.yaml", output_dir="new")
    assert tiny.make_tokenizer().decode(runs.rollouts(new)[0]["prompt_ids"]) in [row["prompt"] for row in rows]

    samples = tmp_path / "eval/samples/rows.jsonl"
    before = runs.rows(samples)
    runs.write_rows(samples, before[:2])
    aapo.evaluate("model", "rows.jsonl", output_dir="eval", max_completion_length=4, dtype="float32")
    assert [row["prompt"] for row in runs.rows(samples)] == [row["prompt"] for row in before]
