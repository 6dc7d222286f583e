"""The fingerprints of a job, and what differs between two sets of them.

Resuming compares fingerprints and not paths, so a run's files may move but not change.
"""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence

import xxhash

from aapo.data.io.streams import HEAD_ROWS
from aapo.data.mixtures import Mixture
from aapo.data.problems import Problem, ProblemSet
from aapo.rewards.builtin import COLUMN_BY_REWARD
from aapo.rewards.custom import CustomReward
from aapo.rewards.external import ExternalReward
from aapo.tools.toolbox import Toolbox
from aapo.user_code.bytecode import BytecodeWalker
from aapo.user_code.fingerprint import plain_value
from aapo.utils.storage import digest

# The keys are model, dataset, python, tools, reward/NAME/PART, tool/NAME/PART, agent/NAME/PART and column/NAME.
# The version of Python is there only if something is known by its bytecode.
Fingerprints = dict[str, str]

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_CODE_KINDS = {"reward/": "the reward function", "tool/": "the tool or environment", "agent/": "the agent"}
_ROWS_PER_CHUNK = 1024


def fingerprint_data(data: Mixture, rewards: Mapping[str, object], toolbox: Toolbox | None) -> Fingerprints:
    """Fingerprint the training problems, and the rewards and tools that are applied to them."""
    by_name = {name: _digest_set(one) for name, one in data.sets.items()}
    dataset = digest(list(by_name.items()), data.weights and data.shares) if data.is_named else by_name[""]
    problems = [problem for one in data.sets.values() for problem in _stable_problems(one)]
    return {"dataset": dataset, **fingerprint_rewards(rewards, problems, toolbox)}


def _stable_problems(data: ProblemSet) -> list[Problem]:
    """Return the problems to fingerprint: all, or only those in the first `HEAD_ROWS` rows of an endless stream.

    How much more of a stream is read depends on the run's length.
    """
    return [problem for problem in data.problems if not data.is_endless or problem.number <= HEAD_ROWS]


def _digest_set(data: ProblemSet) -> str:
    """Return a hash of the set's problems and, for a large set, of all its raw rows as well."""
    digests = [digest(*problem.identity) for problem in _stable_problems(data)]
    if data.deferred_rows:
        rows = [row for _, row in data.deferred_rows.rows]
        chunks = (rows[start : start + _ROWS_PER_CHUNK] for start in range(0, len(rows), _ROWS_PER_CHUNK))
        digests.append(_digest_values(chunks))
    return digest(digests)


def fingerprint_rewards(
    rewards: Mapping[str, object], problems: Sequence[Problem], toolbox: Toolbox | None
) -> Fingerprints:
    """Fingerprint each part of the user's rewards and tools, and each column of the problems that they read."""
    columns = dict.fromkeys(name for problem in problems for name in problem.row)
    columns_read = {COLUMN_BY_REWARD[name] for name in rewards if name in COLUMN_BY_REWARD}
    fingerprints = {}
    if toolbox:
        fingerprints = {**toolbox.fingerprints, "python": _PYTHON}
        if toolbox.pools:  # An environment's reset gets every column.
            columns_read.update(columns)
    for name, reward in rewards.items():
        if isinstance(reward, ExternalReward):
            if isinstance(reward, CustomReward) and reward.walker is BytecodeWalker:
                fingerprints["python"] = _PYTHON
            fingerprints |= {f"{reward.kind}/{name}/{part}": value for part, value in reward.fingerprint.items()}
            columns_read |= reward.columns_read(columns)
    for name in columns:
        if name in columns_read:
            fingerprints[f"column/{name}"] = _digest_values(problem.row.get(name) for problem in problems)
    return fingerprints


def _digest_values(values: Iterable[object]) -> str:
    """Return one hash of all the values. They are encoded one at a time, so that they are never all held as text."""
    total = xxhash.xxh3_128()
    encoder = json.JSONEncoder(sort_keys=True, default=plain_value)
    for value in values:
        try:
            total.update(f"{encoder.encode(value)}\n".encode())
        except TypeError:  # The value has keys that JSON does not allow, or that cannot be sorted.
            total.update(f"{plain_value(value)!a}\n".encode())
    return total.hexdigest()


def describe_reward_changes(before: Fingerprints, after: Fingerprints) -> list[str]:
    """List in words the rewards, the tools and the columns read by them that differ between two jobs.

    If the datasets' fingerprints differ too, no columns are listed.
    """
    differing = sorted(key for key in before.keys() | after.keys() if before.get(key) != after.get(key))
    if "python" in before and "python" in after and before["python"] != after["python"]:
        changes = [f"Python ({before['python']} -> {after['python']}), so that compiled code cannot be compared"]
    else:
        changes = _describe_code_changes(differing)
    if before.get("dataset") != after.get("dataset"):
        return changes
    columns = [key for key in differing if key.startswith("column/")]
    if changes:  # An edited reward may read other columns than before, although the data is the same.
        columns = [key for key in columns if key in before and key in after]
    reader = "a reward or an environment" if "tools" in after else "a reward"
    if any(key.startswith("agent/") for key in after):
        reader = "a reward or the agent"
    return changes + [f"the column '{key.removeprefix('column/')}', which {reader} reads" for key in columns]


def _describe_code_changes(differing_keys: list[str]) -> list[str]:
    """Describe each reward or tool among these keys, as in "the reward function 'short' (in LIMIT, helper)"."""
    parts_by_owner: dict[str, list[str]] = {}
    for key in differing_keys:
        if key.startswith(tuple(_CODE_KINDS)):
            kind, name, part = key.split("/", 2)
            owner = f"{_CODE_KINDS[kind + '/']} '{name}'"
            parts_by_owner.setdefault(owner, []).append(part or "the values bound to it")
    changes = [f"{owner} (in {', '.join(parts[:6])})" for owner, parts in parts_by_owner.items()]
    if "tools" in differing_keys:
        changes.append("how the tools are described to the model")
    return changes
