"""Run folders of format 2, which know a reward by its bytecode and not by its source.

A job is compared with such a folder by the fingerprints that format 2 would give it, and recorded with current ones.
"""

import inspect
from collections.abc import Mapping
from types import CodeType

from aapo.rewards.custom import CustomReward
from aapo.runs.compat.protocols import StoredRun
from aapo.runs.fingerprints import Fingerprints
from aapo.user_code.bytecode import ATTRIBUTE_LOADS, BytecodeWalker, instructions


class FingerprintsWithFormat2(Fingerprints):
    """A job's fingerprints, which also carry those that format 2 would give it.

    `held_out` maps each held-out set's fingerprint in format 2 to its current one.
    """

    def __init__(self, current: Fingerprints, format_2: Fingerprints, held_out: dict[str, str]) -> None:
        super().__init__(current)
        self.format_2 = format_2
        self.held_out = held_out


class _BytecodeReward(CustomReward):
    """A reward with the fingerprint and the columns that format 2 recorded for it."""

    walker = BytecodeWalker

    def _keywords_read(self, code: CodeType) -> set[str] | None:
        name = inspect.getargs(code).varkw
        steps = instructions(code)
        keys = set()
        for index, step in enumerate(steps):
            if step.opname == "LOAD_GLOBAL" and step.argval in ("locals", "vars"):
                return None
            loaded = step.argval if isinstance(step.argval, tuple) else (step.argval,)
            if name in loaded and ("LOAD_FAST" in step.opname or step.opname == "LOAD_DEREF"):
                if index + 2 >= len(steps):
                    return None
                first, second = steps[index + 1 : index + 3]
                is_get = first.opname in ATTRIBUTE_LOADS and first.argval == "get"
                is_subscript = second.opname == "BINARY_SUBSCR" or second.argrepr == "[]"
                key = second if is_get else first
                if not ((is_get or is_subscript) and key.opname == "LOAD_CONST" and isinstance(key.argval, str)):
                    return None
                keys.add(key.argval)
        return keys


def rewards_in_format_2(folder: StoredRun, rewards: Mapping[str, object]) -> dict[str, object] | None:
    """Return the rewards as format 2 knew them, or None if the folder is not of that format."""
    if not _is_format_2(folder):
        return None
    return {
        name: _BytecodeReward(reward.function) if isinstance(reward, CustomReward) else reward
        for name, reward in rewards.items()
    }


def comparable_fingerprints(folder: StoredRun, fingerprints: Fingerprints) -> Fingerprints:
    """Return the job's fingerprints in the format of those that the folder holds."""
    if isinstance(fingerprints, FingerprintsWithFormat2) and _is_format_2(folder):
        return fingerprints.format_2
    return fingerprints


def upgrade_held_out(stored: dict[str, str], fingerprints: Fingerprints) -> dict[str, str]:
    """Return the held-out sets' stored fingerprints, with those of unchanged sets converted from format 2."""
    upgrades = fingerprints.held_out if isinstance(fingerprints, FingerprintsWithFormat2) else {}
    return {name: upgrades.get(fingerprint, fingerprint) for name, fingerprint in stored.items()}


def _is_format_2(folder: StoredRun) -> bool:
    return folder.read_record().get("format_version") == 2
