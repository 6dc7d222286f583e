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
    """The entry of one model. `hidden` is None unless the model has passed all its checks, and packing, before."""

    def __init__(self, key: str) -> None:
        self._path = cache_home() / "baselines" / f"{key}.json"
        self.hidden: Tensor | None = None
        with suppress(OSError, ValueError, KeyError, TypeError):
            entry = json.loads(self._path.read_bytes())
            if entry["format_version"] == _FORMAT_VERSION:
                self.hidden = torch.tensor(entry["hidden"])

    def store(self, hidden: Tensor) -> None:
        entry = {"format_version": _FORMAT_VERSION, "hidden": hidden.tolist()}
        with suppress(OSError, AapoError):  # A cache that cannot be written only costs time.
            write_atomically(self._path, json.dumps(entry), durable=False)
