"""Runs and evaluations that each release really begins, finished by today's code."""

import json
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


REWARD = """
SCALE = 100

def length(completions, **rest):
    return [len(text) / SCALE + level for text, level in zip(completions, rest["level"])]
"""


def test_a_reward_and_its_held_out_scores_are_kept_until_it_is_edited(release, small, tmp_path):
    rows = [{"question": f"what is {at}?", "answer": str(at), "level": at, "url": "a"} for at in range(4)]
    runs.write_rows(tmp_path / "rows.jsonl", rows[:2])
    runs.write_rows(tmp_path / "held.jsonl", rows[2:])
    (tmp_path / "mine.py").write_text(REWARD)
    job = {"dataset": "rows.jsonl", "eval_dataset": "held.jsonl", "reward_funcs": ["mine.py:length"]}
    runs.write_recipe(tmp_path / "recipe.yaml", {**small, **job, "max_completion_length": 4})
    code = "import aapo; aapo.train('recipe.yaml', output_dir='run', max_steps=1)"
    begun = runs.run_command([sys.executable, "-c", code], PYTHONPATH=str(release))
    assert begun.returncode == 0, begun.stderr
    shutil.copytree(tmp_path / "run", tmp_path / "edited")

    def scored_sets(run):
        return {row["name"] for row in runs.rows(run / "evals.jsonl")}

    for steps in (2, 3):
        assert scored_sets(aapo.train("recipe.yaml", output_dir="run", max_steps=steps)) == {"held"}
    if json.loads((tmp_path / "edited/run.json").read_text())["format_version"] == 1:
        return  # The first release did not record the rewards.
    (tmp_path / "mine.py").write_text(REWARD.replace("100", "200"))
    with pytest.raises(aapo.AapoError, match=r"the reward function 'length' \(in SCALE\)"):
        aapo.train("recipe.yaml", output_dir="edited", max_steps=2)
    edited = aapo.train("recipe.yaml", output_dir="edited", max_steps=2, allow_changes=True)
    assert scored_sets(edited) == {"held", "held-earlier-1"}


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
