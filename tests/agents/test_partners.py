"""The examples that train in other libraries' environments, against the real packages.

Each package has an environment of its own, because they need different versions of mcp.
"""

import os
import random
import re
from importlib.metadata import version
from pathlib import Path

import pytest
from support import processes, runs
from support.environments import make_environment

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
PARTNERS = ROOT / "examples/partners"


def python_with(extra, tmp_path):
    same = [f"{name}=={version(name).partition('+')[0]}" for name in ("torch", "transformers")]
    return make_environment(tmp_path / "venv", f"{ROOT}[{extra}]", *same) / "python"


def run_example(python, name, *arguments):
    path = f"{python.parent}{os.pathsep}{os.environ['PATH']}"
    done = runs.run_command([python, PARTNERS / name, *arguments], timeout=600, PATH=path)
    assert done.returncode == 0, done.stderr


def test_an_openenv_environment_is_played_and_gives_the_reward(caller, tmp_path):
    python = python_with("openenv", tmp_path)
    with processes.serving(python, PARTNERS / "openenv_server.py") as port:
        run_example(python, "openenv_agent.py", f"http://127.0.0.1:{port}", caller(), 1)
    rows = runs.rollouts(tmp_path / "runs/openenv")
    for row in rows:
        secret = random.Random(row["row"] - 1).randint(1, 9)
        guesses = [int(re.search("[0-9]", f"{message['content']}0")[0]) for message in row["messages"][::2]]
        hints = ["Higher." if guess < secret else "Lower." for guess in guesses[:-1]]
        assert [message["content"] for message in row["messages"][1::2]] == hints
        assert row["reward"] == (guesses[-1] == secret) and "more_sequences" not in row
    assert {row["reward"] for row in rows} == {0, 1}


def test_a_verifiers_environment_is_played_and_gives_the_reward(caller, tmp_path):
    run_example(python_with("verifiers", tmp_path), "verifiers_agent.py", "last-digit", caller(), 1)
    rows = runs.rollouts(tmp_path / "runs/verifiers")
    for row in rows:
        digits = [character for character in row["messages"][-1]["content"] if character.isdigit()]
        assert row["reward"] == (digits[-1:] == [row["question"][-2]])
    assert len(rows) == 8 and all(row["question"].startswith("What is the last digit") for row in rows)
