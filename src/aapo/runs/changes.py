"""The fingerprints of a job, and what differs between two of them."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import xxhash

from aapo.data.problems import Problem
from aapo.rewards.custom import CustomReward
from aapo.tools.toolbox import Toolbox
from aapo.user_code.fingerprint import plain_value

Fingerprints = dict[str, str]

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_KINDS = {"reward/": "the reward function", "tool/": "the tool or environment"}

# The built-in rewards that read more of a row than its gold.
_BUILT_IN_COLUMNS = {"code": "verification_info", "binary_code": "verification_info", "code_format": "language"}


def reward_fingerprints(
    rewards: Mapping[str, Any], problems: Sequence[Problem], toolbox: Toolbox | None
) -> Fingerprints:
    """Of each part of users' rewards and tools, as reward/NAME/PART, and of each column that they read."""
    columns = dict.fromkeys(name for problem in problems for name in problem.row)
    read = {_BUILT_IN_COLUMNS[name] for name in rewards if name in _BUILT_IN_COLUMNS}
    found = {}
    if toolbox:
        found = {**toolbox.fingerprints, "python": _PYTHON}
        read |= set(columns if toolbox.pools else ())  # reset gets them all
    for name, reward in rewards.items():
        if isinstance(reward, CustomReward):
            found["python"] = _PYTHON
            found |= {f"reward/{name}/{part}": value for part, value in reward.fingerprint.items()}
            read |= reward.columns_read(columns)
    return found | {
        f"column/{name}": _digest_cells(one.row.get(name) for one in problems) for name in columns if name in read
    }


def digest_rows(rows: Sequence[Any]) -> str:
    return _digest_cells(rows[start : start + 1024] for start in range(0, len(rows), 1024))


def _digest_cells(cells: Iterable[Any]) -> str:
    total, encoder = xxhash.xxh3_128(), json.JSONEncoder(sort_keys=True, default=plain_value)
    for cell in cells:
        try:
            total.update(f"{encoder.encode(cell)}\n".encode())
        except TypeError:  # keys that JSON cannot have, or cannot order
            total.update(f"{plain_value(cell)!a}\n".encode())
    return total.hexdigest()


def changed_rewards(before: Fingerprints, now: Fingerprints) -> list[str]:
    """In words: the rewards, tools and columns that differ."""
    differing = sorted(key for key in before.keys() | now.keys() if before.get(key) != now.get(key))
    parts: dict[str, list[str]] = {}
    for key in differing:
        if key.startswith(tuple(_KINDS)):
            kind, name, part = key.split("/", 2)
            parts.setdefault(f"{_KINDS[kind + '/']} '{name}'", []).append(part or "the values bound to it")
    changes = [f"{name} (in {', '.join(names[:6])})" for name, names in parts.items()]
    changes += ["how the tools are described to the model"] * ("tools" in differing)
    if before.get("python", now.get("python")) != now.get("python", before.get("python")):
        changes = [f"Python ({before['python']} -> {now['python']}), so that the rewards' code cannot be compared"]
    # An edited reward may read other columns than before, though the data is the same.
    columns = [
        key for key in differing if key.startswith("column/") and (not changes or (key in before and key in now))
    ]
    if before["dataset"] == now["dataset"]:
        reader = "a reward or an environment" if "tools" in now else "a reward"
        changes += [f"the column '{key.removeprefix('column/')}', which {reader} reads" for key in columns]
    return changes
