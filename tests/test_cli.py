import json
import sys
from pathlib import Path

import pytest
from support import runs, tiny

from aapo.config.recipes import built_in_recipes, read_recipe
from aapo.config.training import TrainSettings


@pytest.fixture
def recipe(small, tmp_path):
    return runs.write_recipe(tmp_path / "mine.yaml", small)


@pytest.mark.parametrize("arguments", [["--help"], ["train", "--help"], ["eval", "--help"], ["train", "--typo"]])
def test_help_and_mistyped_flags_do_not_import_torch(arguments):
    result = runs.run_command([sys.executable, "-X", "importtime", "-m", "aapo", *arguments])
    assert "usage: aapo" in result.stdout or "Unknown setting" in result.stderr
    assert "aapo.cli" in result.stderr and " torch" not in result.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--lerning-rate 1", "Did you mean '--learning-rate'?"),
        ("--temperature 0", "temperature cannot be '0': it should be greater than 0"),
        ("--learning-rate nan", "finite"),
        ("--num-generations 1", "num_generations cannot be"),
        ("--max-steps lots", "integer"),
        ("--algorithm grp", "Did you mean 'grpo'?"),
        ("--reward-funcs acuracy", "Did you mean 'accuracy'?"),
        ("--reward-funcs none.py:f", "no Python file none.py"),
        ("--reward-weights 1 2", "one weight for each"),
        ("--num-reference-generations 2", "margin to expected"),
        ("--algorithm max_rl --reward-funcs cosine", "Add 1 to each of the four cosine"),
        ("--dataset problem.jsonl", "Did you mean 'problems.jsonl'?"),
        ("--dataset nobody/nothing", "could not be had from the hub"),
        ("--model nobody/nothing", "could not be had from the hub"),
        ("--model ./no/such/folder", "There is no model at"),
        ("--model problems.jsonl", "not a GGUF file"),
        ("--system-prompt-file none.txt", "There is no file none.txt"),
        ("--max-completion-length 5000", "context of 2048"),
        ("--eval-dataset aime", "Did you mean 'aime24'?"),
    ],
)
def test_bad_input_gets_a_short_error_and_writes_nothing(flags, message, command, recipe, tmp_path):
    code, _, error = command("train", recipe, *flags.split())
    assert code == 1 and message in error and len(error.strip().splitlines()) == 1
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max_step: 3", "Did you mean 'max_steps'?"),
        ("seed: 1\nseed: 2", "line 2: 'seed' is set twice"),
        ("a: [", "line 1"),
        ("- a", "not a recipe"),
        ("model: !!python/object/apply:os.getcwd []", "constructor"),
        ("a: " + "[" * 5000, "nested over"),
        ("a: &a [1, 1]\nb: [*a, *a]", "alias"),
        ("dataset: d", "model is not set"),
        ('model: "models\\0.5b"', "null character"),
        ('eval_dataset: ["sets\\01.csv"]', "null character"),
    ],
    ids=range(10),
)
def test_bad_recipes(text, message, command, tmp_path):
    (tmp_path / "bad.yaml").write_text(text)
    code, _, error = command("train", "bad.yaml")
    assert code == 1 and message in error


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_recipes_open_however_they_were_saved(encoding, tmp_path):
    text = "Model: m\r\ndataset: d\r\n\r\nlearning-rate: 1e-6\r\nMax Steps: 010\r\n"
    text += "system_prompt: Réponds, s'il te plaît\r\n"
    (tmp_path / "recipe.yaml").write_bytes(text.encode(encoding))
    settings = TrainSettings.checked(read_recipe(tmp_path / "recipe.yaml"))
    assert (settings.learning_rate, settings.max_steps, settings.system_prompt) == (
        1e-6,
        10,
        "Réponds, s'il te plaît",
    )


def test_the_built_in_recipes_are_the_papers():
    found = {
        name: TrainSettings.checked(read_recipe(name))
        for name in built_in_recipes()
        if name != "quickstart" and "testbed" not in name
    }
    assert {
        name: (
            s.num_generations,
            s.prompts_per_step,
            s.temperature,
            s.max_completion_length,
            s.warmup_ratio,
            s.learning_rate,
        )
        for name, s in found.items()
    } == {
        "r1-distill-qwen-1.5b": (6, 8, 0.7, 3584, 0.1, 1e-6),
        "qwen2.5-math-7b": (8, 32, 1.0, 3072, 0.03, 1e-6),
        "llama-3.2-1b": (8, 8, 1.0, 3072, 0.03, 1e-6),
        "llama-3.2-3b": (8, 8, 1.0, 3072, 0.03, 1e-6),
    }


def test_a_dry_run_prints_the_plan_and_writes_nothing(command, recipe, tmp_path):
    (tmp_path / "system.txt").write_text("be brief\n")
    flags = [
        "--system-prompt-file",
        "system.txt",
        "--max_prompt_length=53",
        "--lora-r",
        "2",
        "--gradient-checkpointing",
    ]
    code, plan, _ = command("train", recipe, "--dry-run", *flags)
    assert code == 0 and not (tmp_path / "runs").exists()
    assert "<|im_start|>system\nbe brief<|im_end|>\n<|im_start|>user\nwhat is 0 + 1?<|im_end|>" in plan
    for expected in (
        "Gold: 0",
        "gold from answer",
        "3 prompts x 4 samples = 12",
        "the prompt has over 53 tokens",
        "GB a device",
    ):
        assert expected in plan


def test_the_command_trains_into_a_folder_named_after_the_recipe(command, recipe, tmp_path):
    assert command("train", recipe, "--max-steps", "2", "--margin-clip", "false")[0] == 0
    assert [row["step"] for row in runs.metrics(tmp_path / "runs/mine")] == [1, 2]


def test_a_models_own_code_runs_only_on_request(command, recipe, tmp_path):
    folder = tiny.make_model(tmp_path / "model")
    config = json.loads((folder / "config.json").read_text())
    config.update(model_type="homemade", auto_map={"AutoConfig": "own.Config", "AutoModelForCausalLM": "own.Model"})
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "own.py").write_text(
        "from transformers import LlamaConfig, LlamaForCausalLM\n"
        f"open({str(tmp_path / 'ran')!r}, 'w').close()\n"
        "class Config(LlamaConfig):\n    model_type = 'homemade'\n"
        "class Model(LlamaForCausalLM):\n    config_class = Config\n"
    )
    code, _, error = command("train", recipe, "--model", folder)
    assert code == 1 and "set trust_remote_code" in error and not (tmp_path / "ran").exists()
    assert command("train", recipe, "--model", folder, "--trust-remote-code")[0] == 0
    assert (tmp_path / "ran").exists() and (tmp_path / "runs/mine/final/own.py").exists()


def test_a_hub_model_comes_from_the_hubs_cache(command, recipe, tmp_path, monkeypatch):
    repository = tmp_path / "hub/models--someone--tiny"
    tiny.make_model(repository / "snapshots" / ("a" * 40))
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text("a" * 40)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "hub"))
    assert command("train", recipe, "--model", "someone/tiny")[0] == 0


def test_a_tilde_that_names_no_user_is_a_plain_name(command, small, tmp_path):
    (tmp_path / "~$problems.jsonl").write_bytes(Path(small["dataset"]).read_bytes())
    flags = ["--model", small["model"], "--dataset", "~$problems.jsonl", "--max-steps", "1"]
    flags += [
        "--max-completion-length",
        "4",
        "--reference-cache",
        "~no-such-cache",
        "--output-dir",
        "~no-such-user/run",
    ]
    assert command("train", *flags)[0] == 0 and (tmp_path / "~no-such-user/run/final").is_dir()
    code, _, message = command("train", "~no-such-recipe.yaml")
    assert code and "There is no recipe file" in message


def test_a_folder_under_a_file_is_not_blamed_on_the_disk(command, small, tmp_path):
    (tmp_path / "file").touch()
    flags = ["--model", small["model"], "--dataset", small["dataset"], "--max-completion-length", "4"]
    code, _, message = command("train", *flags, "--output-dir", "file/run")
    assert code and "a part of it is a file" in message
