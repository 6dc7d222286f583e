"""reasoning-gym's generated problems, as in reasoning-gym:chain_sum+leg_counting?size=500."""

import inspect
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from aapo.data.problems import Problem, ProblemSet
from aapo.errors import AapoError, did_you_mean
from aapo.utils.yaml_files import parse_yaml

PREFIX = "reasoning-gym:"
COLUMN = "reasoning_gym"

_ASK_FOR_TAGS = "Give your final answer between <answer> and </answer>."
# A task's problem number i comes from seed + i, so the seeds must lie far apart.
_TRAINING, _HELD_OUT = {"size": 2000, "seed": 0}, {"size": 100, "seed": 10**9}


class MadeWith(NamedTuple):
    task: str
    options: dict[str, Any]


def is_gym(source: Any) -> bool:
    return isinstance(source, str) and source.startswith(PREFIX)


def load(source: str, is_held_out: bool) -> ProblemSet:
    names, _, query = source.removeprefix(PREFIX).partition("?")
    options = (_HELD_OUT if is_held_out else _TRAINING) | {
        name: parse_yaml(text, source) for name, text in parse_qsl(query)
    }
    tasks = {name: _entries(name, options) for name in names.split("+")}
    found = ProblemSet(source, used={"question": [("question",)], "answer": [("answer",)]})
    for entries in zip(*tasks.values(), strict=False):  # in turn, so that a limit keeps some of each
        for name, entry in zip(tasks, entries, strict=True):
            row = {**entry, COLUMN: MadeWith(name, options)}
            gold = "" if entry["answer"] is None else str(entry["answer"])  # many answers may be right
            found.problems.append(
                Problem(f"{entry['question'].strip()}\n{_ASK_FOR_TAGS}", (gold,), row, len(found.problems) + 1)
            )
    return found


def runs_answers(task: str) -> bool:
    """Whether its scorer evaluates an answer as Python."""
    scorer = inspect.getsource(_library().factory.DATASETS[task][0].score_answer)
    return re.search(r"(?<!literal_)\b(eval|exec|parse_expr|sympify)\((?!entry\[)", scorer) is not None


def _entries(task: str, options: dict[str, Any]) -> list[dict[str, Any]]:
    library = _library()
    if task not in library.factory.DATASETS:
        hint = did_you_mean(task, library.factory.DATASETS) or " Its gallery lists them."
        raise AapoError(f"reasoning-gym has no task '{task}'.{hint}")
    with TemporaryDirectory() as folder:
        (file := Path(folder, "task")).write_bytes(pickle.dumps((task, options)))
        environment = {**os.environ, "PYTHONHASHSEED": "0", "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        command = [sys.executable, "-P", "-W", "ignore", "-m", "aapo.data.synthetic.gym_worker", str(file)]
        has_died = subprocess.run(command, env=environment, stdout=subprocess.DEVNULL).returncode
        made = "its process ended" if has_died else pickle.loads(file.read_bytes())
    if isinstance(made, str):
        raise AapoError(f"reasoning-gym could not make {task} ({made}). Check the options after '?'.")
    return made


def _library() -> Any:
    try:
        import reasoning_gym
    except ImportError:
        raise AapoError("This source needs reasoning-gym. Install the extra aapo[gym].") from None
    return reasoning_gym
