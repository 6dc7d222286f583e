"""What an editor, help() and a dry run say about `aapo.train`."""

import pydoc
import sys
from pathlib import Path
from typing import get_args, get_type_hints

import pytest
from support import runs

import aapo
from aapo.config.training import TrainSettings

ROOT = Path(__file__).parents[2]


def test_help_and_the_signature_have_every_setting():
    text = " ".join(pydoc.render_doc(aapo.train).split())
    fields = TrainSettings.model_fields
    assert [name for name, field in fields.items() if " ".join(field.description.split()) not in text] == []
    assert "learning_rate (default: 1e-06)" in text and "model (required)" in text
    (keywords,) = get_args(get_type_hints(aapo.train)["settings"])
    assert get_type_hints(keywords).keys() == {*fields, "args", "peft_config"}


def test_the_generated_keywords_are_current():
    pytest.importorskip("ruff")
    result = runs.run_command([sys.executable, ROOT / "tools/train_keywords.py", "--check"])
    assert result.returncode == 0, result.stderr


def test_importing_aapo_loads_no_settings():
    check = "import sys, aapo; assert 'pydantic' not in sys.modules; aapo.train; assert 'torch' not in sys.modules"
    assert runs.run_command([sys.executable, "-c", check]).returncode == 0


CALLS = """\
import aapo, pathlib
aapo.train("quickstart", max_steps=2, learning_rate=1, output_dir=pathlib.Path("a"), reward_funcs=[len], dry_run=True)
aapo.train(lerning_rate=1e-5)
aapo.train(max_steps="many")
aapo.train(algorithm="grp")
"""


@pytest.mark.slow
def test_a_type_checker_finds_a_typo_and_a_wrong_type():
    pytest.importorskip("mypy")
    Path("calls.py").write_text(CALLS)
    # Only the modules behind the signature are read, because the others import torch, which takes minutes to check.
    followed = "aapo,aapo.api,aapo.config.train_keywords,aapo.config.docstrings,aapo.utils.console"
    Path("mypy.ini").write_text(f"[mypy]\nfollow_imports = skip\n[mypy-{followed}]\nfollow_imports = silent\n")
    result = runs.run_command([sys.executable, "-m", "mypy", "calls.py"], MYPYPATH=str(ROOT / "src"))
    errors = [line for line in result.stdout.splitlines() if ": error: " in line]
    assert [line.split(":")[1] for line in errors] == ["3", "4", "5"], result.stdout
    assert 'did you mean "learning_rate"' in errors[0] and 'expected "int | None"' in errors[1]


def test_a_dry_run_prints_the_plan_of_the_command_and_writes_nothing(train, small, command, capsys, tmp_path):
    recipe = runs.write_recipe(tmp_path / "mine.yaml", {**small, "output_dir": tmp_path / "run"})
    before = set(tmp_path.rglob("*"))
    assert train(dry_run=True) == tmp_path / "run"
    plan = capsys.readouterr().out
    assert set(tmp_path.rglob("*")) == before and "3 prompts x 4 samples" in plan
    _, printed, _ = command("train", recipe, "--dry-run")
    assert plan.split("Memory")[0] == printed.split("Memory")[0]  # The free memory and disk change all the time.
    with pytest.raises(aapo.AapoError, match="no file or folder"):
        train(dry_run=True, dataset="gone.jsonl")
