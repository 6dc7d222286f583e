"""Keeps a model's plain hidden states from one job to the next, which saves several float32 passes at start-up.

Packing is still tested against them each time. An entry that is outdated or damaged fails that test and is replaced.
"""

import json
from contextlib import suppress

import torch
from torch import Tensor

from aapo.errors import AapoError
from aapo.utils.storage import cache_home, write_atomically

_FORMAT_VERSION = 1


class BaselineCache:
    """A file in aapo's cache that holds one model's baseline hidden states.

    `hidden` is None unless an earlier job stored them, which it does once the model has passed its checks and the
    self-test of packing.
    """

    def __init__(self, key: str) -> None:
        self._path = cache_home() / "baselines" / f"{key}.json"
        self.hidden: Tensor | None = None
        with suppress(OSError, ValueError, KeyError, TypeError):
            entry = json.loads(self._path.read_bytes())
            if entry["format_version"] == _FORMAT_VERSION:
                self.hidden = torch.tensor(entry["hidden"])

    def store(self, hidden: Tensor) -> None:
        """Write the hidden states to disk for later jobs, ignoring any failure. `self.hidden` is not changed."""
        entry = {"format_version": _FORMAT_VERSION, "hidden": hidden.tolist()}
        with suppress(OSError, AapoError):  # A cache that cannot be written only costs time.
            write_atomically(self._path, json.dumps(entry), durable=False)
