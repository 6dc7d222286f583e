"""Generating problems with reasoning-gym, for a source such as reasoning-gym:chain_sum+leg_counting?size=500."""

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

_SOURCE_PREFIX = "reasoning-gym:"
TASK_COLUMN = "reasoning_gym"  # This column is added to each row, and says which task generated the row.

_ANSWER_INSTRUCTION = "Give your final answer between <answer> and </answer>."
# A task's problem number i comes from seed + i, so the two seeds must lie far apart.
_TRAINING_DEFAULTS = {"size": 2000, "seed": 0}
_HELD_OUT_DEFAULTS = {"size": 100, "seed": 10**9}


class TaskSpec(NamedTuple):
    """The task and options that generated a row. The reward needs them to rebuild the task's scorer."""

    task: str
    options: dict[str, Any]


def is_gym_source(source: object) -> bool:
    return isinstance(source, str) and source.startswith(_SOURCE_PREFIX)


def load(source: str, is_held_out: bool) -> ProblemSet:
    """Generate the problems of every task that `source` names, with the options after its "?".

    `is_held_out` selects a smaller default size and another default seed, so that the problems differ from training's.
    """
    task_names, _, query = source.removeprefix(_SOURCE_PREFIX).partition("?")
    defaults = _HELD_OUT_DEFAULTS if is_held_out else _TRAINING_DEFAULTS
    options = defaults | {name: parse_yaml(text, source) for name, text in parse_qsl(query)}
    entries_by_task = {task: _generate_entries(task, options) for task in task_names.split("+")}
    data = ProblemSet(source, used_columns={"question": [("question",)], "gold": [("answer",)]})
    # The tasks take turns, so that a limit keeps some problems of each.
    for entries in zip(*entries_by_task.values(), strict=False):
        for task, entry in zip(entries_by_task, entries, strict=True):
            prompt = f"{entry['question'].strip()}\n{_ANSWER_INSTRUCTION}"
            gold = "" if entry["answer"] is None else str(entry["answer"])  # None means that many answers are right.
            row = {**entry, TASK_COLUMN: TaskSpec(task, options)}
            data.problems.append(Problem(prompt, (gold,), row, len(data.problems) + 1))
    return data


def executes_answers(task: str) -> bool:
    """Return whether the task's scorer evaluates an answer as Python."""
    scorer = inspect.getsource(_known_tasks()[task][0].score_answer)
    return re.search(r"(?<!literal_)\b(eval|exec|parse_expr|sympify)\((?!entry\[)", scorer) is not None


def _generate_entries(task: str, options: dict[str, Any]) -> list[dict[str, Any]]:
    """Generate a task's entries in a subprocess with a fixed hash seed, so that every run gets the same ones."""
    known_tasks = _known_tasks()
    if task not in known_tasks:
        hint = did_you_mean(task, known_tasks) or " Its gallery lists them."
        raise AapoError(f"reasoning-gym has no task '{task}'.{hint}")
    with TemporaryDirectory() as folder:
        file = Path(folder, "task")
        file.write_bytes(pickle.dumps((task, options)))
        environment = {**os.environ, "PYTHONHASHSEED": "0", "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        command = [sys.executable, "-P", "-W", "ignore", "-m", "aapo.data.synthetic.gym_worker", str(file)]
        exit_code = subprocess.run(command, env=environment, stdout=subprocess.DEVNULL).returncode
        result = "its process ended" if exit_code else pickle.loads(file.read_bytes())
    if isinstance(result, str):
        raise AapoError(f"reasoning-gym could not make {task} ({result}). Check the options after '?'.")
    return result


def _known_tasks() -> dict[str, tuple[Any, Any]]:
    """Return the dataset class and the config class of each of reasoning-gym's tasks, by its name."""
    try:
        import reasoning_gym
    except ImportError:
        raise AapoError("This source needs reasoning-gym. Install the extra aapo[gym].") from None
    return reasoning_gym.factory.DATASETS
