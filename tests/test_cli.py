"""The `aapo` command: its help, its flags, and its errors for bad input."""

import json
import sys
from pathlib import Path

import pytest
from support import runs, tiny

from aapo.reporting.status import describe_status


@pytest.fixture
def recipe(small, tmp_path):
    return runs.write_recipe(tmp_path / "mine.yaml", small)


RUNS_EACH_COMMAND = """
import contextlib, runpy, sys
for command in sys.argv[1:]:
    sys.argv[1:] = command.split()
    with contextlib.suppress(SystemExit):
        runpy.run_module("aapo", run_name="__main__")
assert "aapo.cli" in sys.modules and "torch" not in sys.modules
"""


def test_help_and_mistyped_flags_do_not_import_torch():
    commands = ["--help", "train --help", "eval --help", "train --typo"]
    commands += ["chat --help", "export --help", "status --help", "export run --step soon --output out"]
    result = runs.run_command([sys.executable, "-c", RUNS_EACH_COMMAND, *commands])
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("usage: aapo") == 6
    assert "Unknown setting" in result.stderr and "step cannot be 'soon'" in result.stderr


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


def test_status_prints_where_a_run_stands(command, train):
    run = train(max_steps=2)
    assert command("status", run)[:2] == (0, describe_status(run) + "\n")
    code, _, error = command("status", "nowhere")
    assert code == 1 and "nowhere" in error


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
    code, _, error = command("export", "runs/mine", "--output", "out")
    assert code == 1 and "set trust_remote_code" in error
    assert command("export", "runs/mine", "--output", "out", "--trust-remote-code")[0] == 0


def test_a_hub_model_comes_from_the_hubs_cache(command, recipe, tmp_path, monkeypatch):
    repository = tmp_path / "hub/models--someone--tiny"
    tiny.make_model(repository / "snapshots" / ("a" * 40))
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text("a" * 40)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "hub"))
    assert command("train", recipe, "--model", "someone/tiny")[0] == 0


def test_a_tilde_that_names_no_user_is_an_ordinary_character(command, small, tmp_path):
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


def test_an_output_dir_under_a_file_gets_an_error_that_says_so(command, small, tmp_path):
    (tmp_path / "file").touch()
    flags = ["--model", small["model"], "--dataset", small["dataset"], "--max-completion-length", "4"]
    code, _, message = command("train", *flags, "--output-dir", "file/run")
    assert code and "a part of it is a file" in message
