"""Run folders of formats 2 and 3, which know a reward by its bytecode and not by its source.

A job is compared with such a folder by its bytecode fingerprints, and is then recorded with its source fingerprints.
"""

import inspect
from collections.abc import Mapping
from types import CodeType

from aapo.rewards.custom import CustomReward
from aapo.runs.fingerprints import Fingerprints
from aapo.runs.folder import RunFolder
from aapo.user_code.bytecode import ATTRIBUTE_LOADS, BytecodeWalker, instructions


class FingerprintsWithBytecode(Fingerprints):
    """A job's fingerprints, with a second set in `by_bytecode` that identifies its rewards by their bytecode.

    `held_out` maps each held-out set's bytecode fingerprint to its source fingerprint.
    """

    def __init__(self, current: Fingerprints, by_bytecode: Fingerprints, held_out: dict[str, str]) -> None:
        super().__init__(current)
        self.by_bytecode = by_bytecode
        self.held_out = held_out


class _BytecodeReward(CustomReward):
    """A reward with the fingerprint and the columns that formats 2 and 3 recorded for it."""

    walker = BytecodeWalker

    def _keywords_read(self, code: CodeType) -> set[str] | None:
        """Return the keys that the function takes from its **kwargs, or None if its bytecode does not show them."""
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


def rewards_by_bytecode(folder: RunFolder, rewards: Mapping[str, object]) -> dict[str, object] | None:
    """Return the rewards, with the user's functions wrapped so that they are fingerprinted by their bytecode.

    Return None unless the folder is of format 2 or 3, which stored such fingerprints.
    """
    if not _knows_rewards_by_bytecode(folder):
        return None
    return {
        name: _BytecodeReward(reward.function) if isinstance(reward, CustomReward) else reward
        for name, reward in rewards.items()
    }


def comparable_fingerprints(folder: RunFolder, fingerprints: Fingerprints) -> Fingerprints:
    """Return the job's fingerprints in the format of those that the folder holds."""
    if isinstance(fingerprints, FingerprintsWithBytecode) and _knows_rewards_by_bytecode(folder):
        return fingerprints.by_bytecode
    return fingerprints


def upgrade_held_out(stored: dict[str, str], fingerprints: Fingerprints) -> dict[str, str]:
    """Return the held-out sets' stored fingerprints, with those of unchanged sets converted from bytecode."""
    upgrades = fingerprints.held_out if isinstance(fingerprints, FingerprintsWithBytecode) else {}
    return {name: upgrades.get(fingerprint, fingerprint) for name, fingerprint in stored.items()}


def _knows_rewards_by_bytecode(folder: RunFolder) -> bool:
    """Return whether the folder is of format 2 or 3, which fingerprinted rewards by their bytecode."""
    return folder.read_record().get("format_version") in (2, 3)
