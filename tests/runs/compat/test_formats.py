"""What a release stored must open in every later one. tests/stored/v1 is never edited.

It holds a run of two steps, its reference cache and an evaluation, all of the default tiny model.
v1-misread is of the same release, on rows that it read otherwise and a template that shows the date. Its
later.jsonl has what that release sampled in steps 3 and 4. v2 is a run of format 2, and v2-checkpoint one whose
checkpoint is of format 2 as well. v3 is a run and a checkpoint of format 3, in which a callback set the learning rate.
v4 is a run of format 4.
Weights are not kept in the repository, so the checkpoint's tensors are written here, in version 1's layout.
"""

import json
import re
import shutil
import sys
from pathlib import Path

import pytest
import torch
import xxhash
from safetensors.torch import load_file, save_file
from support import runs, tiny

import aapo
from aapo.config.portable import as_recipe
from aapo.config.recipes import read_recipe
from aapo.config.training import TrainSettings
from aapo.models.loading import source
from aapo.planning.plan import make_plan
from aapo.rollouts.reference import ReferenceModel

pytestmark = pytest.mark.end_to_end

STORED = Path(__file__).parents[2] / "stored/v1"
DATED = "{{ strftime_now('%d %m %Y') }}" + tiny.CHATML


@pytest.fixture
def stored(tmp_path, monkeypatch):
    return unpack(STORED, tiny.CHATML, tmp_path, monkeypatch)


@pytest.fixture
def misread(tmp_path, monkeypatch):
    return unpack(STORED.with_name("v1-misread"), DATED, tmp_path, monkeypatch)


def unpack(folder, template, tmp_path, monkeypatch):
    """Copy a stored sample into the working folder, with the model that it was made from."""
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    tiny.make_model(tmp_path / "model", tokenizer=tiny.make_tokenizer(template))
    # The model's files may differ by a byte under another transformers.
    fingerprint = json.loads((tmp_path / "run/run.json").read_text())["fingerprints"]["model"]
    monkeypatch.setattr(source, "model_fingerprint", lambda _: fingerprint)
    return tmp_path


def test_the_recipe_runs_from_the_cache_alone(stored, monkeypatch):
    monkeypatch.delattr(ReferenceModel, "weights")
    again = aapo.train("run/config.yaml", output_dir="again")
    assert [row["ref_completion"] for row in runs.rollouts(again, 2)] == [
        row["ref_completion"] for row in runs.rollouts(stored / "run", 2)
    ]


def write_checkpoint(stored):
    """Give the stored checkpoint its tensors, which are half of the starting weights, and return those weights."""
    checkpoint, start = stored / "run/checkpoints/step-000002", load_file(stored / "model/model.safetensors")
    tensors = {f"weight/{name}": weight * 0.5 for name, weight in start.items()}
    tensors |= {
        f"{moment}/{name}": torch.ones_like(weight)
        for moment in ("exp_avg", "exp_avg_sq")
        for name, weight in start.items()
    }
    save_file(tensors, checkpoint / "shard-00000.safetensors")
    state = json.loads((checkpoint / "state.json").read_text())
    state["files"]["shard-00000.safetensors"] = xxhash.xxh3_128_hexdigest(
        (checkpoint / "shard-00000.safetensors").read_bytes()
    )
    signed = [{name: value for name, value in state.items() if name not in ("format_version", "checksum")}]
    state["checksum"] = xxhash.xxh3_128_hexdigest(json.dumps(signed, sort_keys=True).encode())
    (checkpoint / "state.json").write_text(json.dumps(state))
    return start


def test_the_run_resumes_and_is_reported(stored, command):
    start = write_checkpoint(stored)
    assert command("report", "run", "eval")[0] == 0
    run = aapo.train("run/config.yaml", max_steps=3)
    assert runs.metrics(run)[:2] == runs.metrics(STORED / "run") and len(runs.metrics(run)) == 3
    torch.testing.assert_close(
        runs.weights(run / "final"), {name: weight * 0.5 for name, weight in start.items()}, atol=1e-4, rtol=0
    )


def test_the_evaluation_is_scored_again_without_sampling(stored, monkeypatch):
    results = json.loads((stored / "eval/results.json").read_text())
    monkeypatch.delattr("aapo.evaluation.tasks.open_sampler")
    assert aapo.evaluate(**results["settings"])["benchmarks"]["problems"]["length"] == pytest.approx(
        results["benchmarks"]["problems"]["length"]
    )


def prompts_and_golds(rows):
    return [(row["prompt_ids"], row["answer"]) for row in rows]


def test_a_released_run_keeps_its_prompts_golds_date_and_cut_off_rule_on_every_resume(misread, command):
    write_checkpoint(misread)
    assert command("train", "recipe.yaml", "--output-dir", "run", "--dry-run")[0] == 0
    for steps in (3, 4):
        run = aapo.train("recipe.yaml", output_dir="run", max_steps=steps)
        settings = read_recipe(run / "config.yaml")
        assert (settings["grade_truncated"], settings["template_date"]) == ("any", "2025-03-09")
    assert prompts_and_golds(runs.rollouts(run, 3) + runs.rollouts(run, 4)) == prompts_and_golds(
        runs.rows(misread / "later.jsonl")
    )
    assert json.loads((run / "run.json").read_text())["format_version"] == 4
    with pytest.raises(aapo.AapoError, match=r"grade_truncated \('any' -> 'marked'\)"):
        aapo.train("recipe.yaml", output_dir="run", max_steps=5, grade_truncated="marked")
    (misread / "rewards.py").write_text((misread / "rewards.py").read_text().replace("100", "200"))
    with pytest.raises(aapo.AapoError, match="reward function 'length'"):
        aapo.train("recipe.yaml", output_dir="run", max_steps=5)


def test_a_released_recipe_in_a_new_folder_is_read_as_today(misread):
    with pytest.raises(aapo.AapoError, match="enable_thinkng"):
        aapo.train("recipe.yaml", output_dir="new")
    run = aapo.train("recipe.yaml", output_dir="new", chat_template_kwargs={})
    assert {row["answer"] for step in (1, 2) for row in runs.rollouts(run, step)} == {"B", "5", "2, 3", "7"}
    assert read_recipe(run / "config.yaml")["grade_truncated"] == "marked"


def test_a_released_run_on_changed_data_is_still_refused(misread):
    write_checkpoint(misread)
    with (misread / "problems.jsonl").open("a") as file:
        file.write('{"question": "one more?", "answer": "1"}\n')
    with pytest.raises(aapo.AapoError, match=r"another job.*dataset"):
        aapo.train("recipe.yaml", output_dir="run", max_steps=3)


def test_a_released_comparison_gets_new_cells_that_match_its_old_ones(misread, command):
    flags = ["--algorithms", "aapo", "--seeds", "0,1", "--output-dir", "compare", "--eval-dataset", "problems.jsonl"]
    old, new = (misread / f"compare/aapo/seed-{seed}" for seed in (0, 1))
    # The release wrote whole paths, which the sample cannot hold.
    paths = r"(?<= )(?=model$|problems.jsonl|compare/|rewards.py)"
    (old / "config.yaml").write_text(re.sub(paths, f"{misread}/", (old / "config.yaml").read_text(), flags=re.M))
    before = runs.metrics(old)
    for finished in (1, 2):
        code, _, notices = command("compare", "recipe.yaml", *flags)
        assert code == 0 and notices.count("already finished") == finished
    assert runs.metrics(old) == before
    assert {**read_recipe(old / "config.yaml"), "seed": 1, "output_dir": str(new)} == read_recipe(new / "config.yaml")
    assert sorted(prompts_and_golds(runs.rollouts(old, 1) + runs.rollouts(old, 2))) == sorted(
        prompts_and_golds(runs.rollouts(new, 1) + runs.rollouts(new, 2))
    )


def test_a_quickstart_keeps_the_rate_that_the_released_recipe_had(small, command, tmp_path):
    def rate(folder):
        return read_recipe(tmp_path / "runs" / folder / "config.yaml")["learning_rate"]

    flags = ["--model", small["model"], "--max-prompt-length", "99", "--eval-dataset", small["dataset"]]
    flags += ["--dataset", small["dataset"], "--reward-funcs", *small["reward_funcs"], "--eval-limit", "2"]
    flags += ["--prompts-per-step", "1", "--num-generations", "2", "--max-completion-length", "2"]
    train = ["train", "quickstart", *flags, "--max-steps"]
    assert command(*train, "1", "--learning-rate", "2e-5")[0] == 0
    assert command(*train, "2")[0] == command(*train, "1", "--output-dir", "runs/new")[0] == 0
    assert (rate("quickstart"), rate("new")) == (2e-5, 5e-6)

    (tmp_path / "grid.yaml").write_text("base:\nslow: {learning_rate: 1.0e-6}\n")
    compare = ["compare", "quickstart", *flags, "--max-steps", "1", "--grid", "grid.yaml", "--seeds"]
    assert command(*compare, "0", "--learning-rate", "2e-5")[0] == command(*compare, "0,1")[0] == 0
    assert [rate(f"compare-quickstart/{arm}/seed-1") for arm in ("base", "slow")] == [2e-5, 1e-6]


def test_a_run_of_format_2_resumes(tmp_path, monkeypatch):
    write_checkpoint(unpack(STORED.with_name("v2"), DATED, tmp_path, monkeypatch))
    python = json.loads((tmp_path / "run/run.json").read_text())["fingerprints"]["python"]
    is_other_python = python != f"{sys.version_info.major}.{sys.version_info.minor}"
    assert len(runs.metrics(aapo.train("run/config.yaml", max_steps=3, allow_changes=is_other_python))) == 3


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="under another Python the stored reward counts as edited")
def test_a_reward_of_format_2_is_compared_by_its_bytecode_and_then_recorded_by_its_source(tmp_path, monkeypatch):
    write_checkpoint(unpack(STORED.with_name("v2"), DATED, tmp_path, monkeypatch))
    text = (tmp_path / "rewards.py").read_text()
    (tmp_path / "rewards.py").write_text(text.replace("100", "200"))
    with pytest.raises(aapo.AapoError, match=r"Changed: the reward function 'length' \(in length\)\."):
        aapo.train("run/config.yaml", max_steps=3)
    (tmp_path / "rewards.py").write_text(text)
    record = json.loads((aapo.train("run/config.yaml", max_steps=3) / "run.json").read_text())
    new_plan = make_plan(TrainSettings.from_dict({**read_recipe("run/config.yaml"), "output_dir": "new"}))
    assert record["fingerprints"] == new_plan.fingerprints and "python" not in record["fingerprints"]
    assert record["allowed_changes"] == []


def test_a_checkpoint_of_format_2_resumes_with_its_pool_and_after_an_edit_forgets_its_streaks(tmp_path, monkeypatch):
    write_checkpoint(unpack(STORED.with_name("v2-checkpoint"), tiny.CHATML, tmp_path, monkeypatch))
    (tmp_path / "rewards.py").write_text((tmp_path / "rewards.py").read_text().replace("0.25", "0.375"))
    run = aapo.train("run/config.yaml", max_steps=3, rollout_steps=1, allow_changes=True)
    assert {row["margin"] for row in runs.rollouts(run, 3)} == {0.375 - 0.25}
    streaks = json.loads((run / "checkpoints/step-000003/state.json").read_text())["streaks"]
    assert streaks["bases"] == pytest.approx({"easy": 0.47, "hard": 0.53})
    assert sum(length for _, length in streaks["of_rows"].values()) == 2  # the new step's alone


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="under another Python the stored reward counts as edited")
def test_a_checkpoint_of_format_2_resumes_with_its_streaks(tmp_path, monkeypatch):
    write_checkpoint(unpack(STORED.with_name("v2-checkpoint"), tiny.CHATML, tmp_path, monkeypatch))
    run = aapo.train("run/config.yaml", max_steps=3)
    streaks = json.loads((run / "checkpoints/step-000003/state.json").read_text())["streaks"]
    assert sum(length for _, length in streaks["of_rows"].values()) == 4 + 2


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="under another Python the stored reward counts as edited")
def test_a_run_of_format_3_resumes_with_its_prompts_and_the_rate_that_a_callback_set(tmp_path, monkeypatch):
    write_checkpoint(unpack(STORED.with_name("v3"), tiny.CHATML, tmp_path, monkeypatch))
    run = aapo.train("run/config.yaml", max_steps=3)
    assert [row["learning_rate"] for row in runs.metrics(run)] == [2.5e-7] * 3
    assert "it is" not in tiny.make_tokenizer().decode(runs.rollouts(run, 3)[0]["prompt_ids"])


def test_a_run_of_format_4_resumes_under_any_python(tmp_path, monkeypatch):
    write_checkpoint(unpack(STORED.with_name("v4"), tiny.CHATML, tmp_path, monkeypatch))
    run = aapo.train("run/config.yaml", max_steps=3)
    assert runs.metrics(run)[:2] == runs.metrics(STORED.with_name("v4") / "run") and len(runs.metrics(run)) == 3


def test_the_recipe_handed_to_ranks_leaves_a_released_run_its_own_settings(misread):
    handed = as_recipe(TrainSettings.from_dict({**read_recipe("recipe.yaml"), "output_dir": "run"}))
    settings = make_plan(TrainSettings.from_dict(handed)).settings
    assert (settings.reader_version, settings.grade_truncated, settings.template_date) == (1, "any", "2025-03-09")


def test_a_released_evaluation_keeps_the_problems_that_it_began_with(misread, capsys):
    settings = json.loads((misread / "eval/results.json").read_text())["settings"]
    samples = misread / "eval/samples/problems.jsonl"
    before = runs.rows(samples)
    runs.write_rows(samples, before[:2])
    aapo.evaluate(**settings)
    assert "as the first release read it" in capsys.readouterr().err
    assert [row["answer"] for row in runs.rows(samples)] == [row["answer"] for row in before]
    aapo.evaluate(**{**settings, "output_dir": "new"})
    assert runs.rows(misread / "new/samples/problems.jsonl")[0]["answer"] == "B"
