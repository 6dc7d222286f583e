"""`aapo export`."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import families, processes, runs, tiny

import aapo
from aapo.exporting import run as export_module
from aapo.models.loading.source import ModelSource
from aapo.runs import model_stack

ROOT = Path(__file__).parents[2]
HELD_OUT = [{"question": f"what follows {at}?", "answer": str(at + 1)} for at in range(4)]


def files(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if not path.name.startswith(".")}


@pytest.fixture
def export(command):
    def run(folder, *flags, output="out"):
        code, _, error = command("export", folder, "--output", output, *flags)
        assert code == 0, error
        return Path(output)

    return run


@pytest.fixture(scope="module")
def _runs():
    return {}


@pytest.fixture
def run(_runs, small, tmp_path, tmp_path_factory):
    """A copy of a run with checkpoints of steps 2 and 3, and held-out scores at every step."""
    if not _runs:
        settings = {**small, "max_steps": 3, "save_steps": 1, "eval_steps": 1, "eval_dataset": HELD_OUT}
        _runs["run"] = aapo.train(**settings, output_dir=tmp_path_factory.mktemp("run"))
    return shutil.copytree(_runs["run"], tmp_path / "run")


def set_held_out(run, **values_by_metric):
    rows = runs.rows(run / "evals.jsonl")
    for name, values in values_by_metric.items():
        rows = [{**row, name: value} for row, value in zip(rows, values, strict=True)]
    runs.write_rows(run / "evals.jsonl", rows)


@pytest.mark.parametrize(
    "settings",
    [
        {"dtype": "bfloat16", "chat_template": tiny.CHATML + "so ", "eval_dataset": HELD_OUT},
        {"lora_r": 2, "lora_bias": "all", "dtype": "bfloat16"},
        pytest.param({"lora_r": 2, "load_in_4bit": True, "dtype": "bfloat16"}, marks=pytest.mark.slow),
        pytest.param({"lora_r": 2, "load_in_4bit": True}, marks=pytest.mark.slow),
    ],
    ids=["full", "lora", "qlora-bfloat16", "qlora"],
)
def test_the_last_step_equals_final_without_the_data_or_the_rewards(settings, train, export, problems, model_folder):
    rewards = Path(shutil.copy(runs.REWARDS, "mine.py"))
    model = model_folder("qwen2", hidden_size=64)
    run = train(model=model, max_steps=2, reward_funcs=["mine.py:digits"], **settings)
    rewards.unlink()
    problems.unlink()
    assert files(export(run)) == files(run / "final")
    assert files("out")["model.safetensors"] != files(model)["model.safetensors"]
    tiny.load_plainly("out")


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"lora_r": 2}], ids=["full", "lora"])
def test_a_run_from_an_adapter_or_with_towers_and_its_own_tokenizer_equals_final(settings, train, export, tmp_path):
    first = train("first", model=families.make(tmp_path / "source", "qwen3_5"), lora_r=2)
    tokenizer = tiny.make_tokenizer(tiny.CHATML + "so ")
    run = train(model=first / "adapter", processing_class=tokenizer, **settings)
    assert files(export(run)) == files(run / "final")


@pytest.mark.slow
def test_a_sharded_run_equals_final(small, export, tmp_path):
    settings = {**small, "fsdp": True, "output_dir": tmp_path / "run", "reference_cache": "none"}
    assert processes.finish(processes.start(settings, 2)) == [0, 0]
    assert len(list(tmp_path.glob("run/checkpoints/*/shard-*"))) == 2
    assert files(export("run")) == files("run/final")


@pytest.mark.slow
@pytest.mark.parametrize("release", ["a26fae6", "8e78b62"])
def test_a_checkpoint_of_a_release_gives_that_releases_final(release, small, export, tmp_path):
    archive = subprocess.run(["git", "archive", release, "src"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this copy lacks the project's history")
    Path("release.tar").write_bytes(archive.stdout)
    shutil.unpack_archive("release.tar", "release")
    runs.write_recipe(tmp_path / "recipe.yaml", {**small, "eval_dataset": small["dataset"], "eval_limit": 2})
    code = "import aapo\nfor r in (0, 2): aapo.train('recipe.yaml', output_dir=f'rank-{r}', lora_r=r)"
    begun = runs.run_command([sys.executable, "-c", code], PYTHONPATH=str(tmp_path / "release/src"))
    assert begun.returncode == 0, begun.stderr
    for run in (Path("rank-0"), Path("rank-2")):
        out = export(run, "--step", "best")
        torch.testing.assert_close(runs.weights(out), runs.weights(run / "final"), rtol=0, atol=0)
        reward = runs.rows(run / "evals.jsonl")[-1]["reward"]
        assert f"{reward:.3f} (" in (out / "README.md").read_text()


def test_an_earlier_step_equals_a_run_that_ended_there(run, train, export):
    shorter = runs.weights(train("shorter", max_steps=2) / "final")
    torch.testing.assert_close(runs.weights(export(run, "--step", "2")), shorter, rtol=0, atol=0)
    assert "after 2 steps" in Path("out/README.md").read_text()


def test_best_follows_the_runs_metric_or_else_its_reward(run, command):
    set_held_out(run, reward=[0.9, 0.1, 0.5, 0.4], timeouts=[0, 5, 5, 1])
    code, output, error = command("export", run, "--output", "out", "--step", "best")
    assert code == 0 and "step 2" in output and "better than any checkpoint's" in error
    config = (run / "config.yaml").read_text().replace("metric_for_best_model: null", "metric_for_best_model: timeouts")
    (run / "config.yaml").write_text(config.replace("greater_is_better: null", "greater_is_better: false"))
    assert "step 3" in command("export", run, "--output", "out", "--step", "best")[1]
    assert files("out")["model.safetensors"] == files(run / "final")["model.safetensors"]


@pytest.mark.parametrize(
    ("arguments", "phrases"),
    [
        ("run --output out --step best", ["best step, 1, is gone", "are 2, 3", "metric_for_best_model"]),
        ("run --output out --step 7", ["no checkpoint of step 7", "are 2, 3"]),
        ("run --output out --step last", ["Give a step's number, or best"]),
        ("run", ["Give --output"]),
        ("nowhere --output out", ["not a run's folder"]),
        ("run/checkpoints/step-000002 --output out", ["Give run, and choose the checkpoint with --step"]),
        ("run --output run/final", ["written by the run itself"]),
        ("run --output run", ["which no export wrote"]),
        ("run --output .", ["working folder"]),
        ("run --output problems.jsonl", ["is a file"]),
        ("run --output out --push-to-hub", ["HF_HUB_OFFLINE"]),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(arguments, phrases, run, command, tmp_path):
    set_held_out(run, reward=[0, 0.9, 0.5, 0.4])
    before = sorted(tmp_path.rglob("*"))
    code, _, error = command("export", *arguments.split())
    assert code == 1 and all(phrase in error.splitlines()[-1] for phrase in phrases), error
    assert sorted(tmp_path.rglob("*")) == before


def test_best_needs_held_out_scores_and_a_damaged_checkpoint_is_refused(run, command):
    (run / "evals.jsonl").unlink()
    assert "a run needs eval_dataset" in command("export", run, "--output", "out", "--step", "best")[2]
    next(run.glob("checkpoints/step-000003/shard-*")).write_bytes(b"cut")
    assert "step-000003 is damaged" in command("export", run, "--output", "out")[2]


def test_only_an_export_with_nothing_added_is_replaced(run, export, command):
    Path("out").mkdir()
    Path("out.partial").mkdir()
    export(run, "--step", "2")
    assert files(export(run)) == files(run / "final") and Path("out.partial").exists()
    Path("out/notes.txt").write_text("mine")
    assert "holds notes.txt" in command("export", run, "--output", "out")[2]
    shutil.copytree(run / "final", "copy")
    assert "which no export wrote" in command("export", run, "--output", "copy")[2]


@pytest.mark.slow
def test_the_model_that_a_run_began_with_is_neither_replaced_nor_changed_unnoticed(run, export, train, command):
    second = train("second", model=export(run))
    assert "The run began with" in command("export", second, "--output", "out")[2]
    export(run, "--step", "2")
    assert "has changed since" in command("export", second, "--output", "other")[2]


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()], ids=repr)
def test_a_failure_leaves_the_earlier_export_and_nothing_else(failure, run, export, command, tmp_path, monkeypatch):
    earlier, paths = files(export(run, "--step", "2")), sorted(tmp_path.rglob("*"))

    def fail(*_):
        raise failure

    monkeypatch.setattr(ModelSource, "save_auxiliary_files", fail)
    assert command("export", run, "--output", "out")[0] != 0
    assert files("out") == earlier and sorted(tmp_path.rglob("*")) == paths


@pytest.mark.slow
def test_a_run_is_exported_while_it_holds_its_lock(train, export):
    class Exporter:
        def on_save(self, args, state, control, **_):
            export(args.output_dir, output=f"step-{state.global_step}")

    run = train(max_steps=2, save_steps=1, save_total_limit=1, callbacks=[Exporter()])
    assert files("step-2") == files(run / "final") != files("step-1")


def test_the_run_may_delete_the_checkpoint_during_the_export(run, export, monkeypatch):
    newest = run / "checkpoints/step-000003"
    newest.rename("aside")
    hash_files, build = model_stack.digest_files, export_module.build_checkpoint_model

    def save_the_next_step(paths):
        if not newest.exists():
            Path("aside").rename(newest)
            shutil.rmtree(run / "checkpoints/step-000002")
        return hash_files(paths)

    monkeypatch.setattr(model_stack, "digest_files", save_the_next_step)
    monkeypatch.setattr(export_module, "build_checkpoint_model", lambda one: shutil.rmtree(newest) or build(one))
    assert files(export(run)) == files(run / "final")
