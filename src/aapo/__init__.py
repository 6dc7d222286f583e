"""Reinforcement learning for language models on checkable answers.

`train`, `evaluate` and `grade` do what the commands `aapo train`, `aapo eval` and `aapo grade` do. `aapo_advantages`,
`group_advantages` and `policy_loss` work on plain tensors, for use in a training loop of your own. A mistake in the
settings or the data raises `AapoError`.

The names in `__all__` are the public surface, along with `aapo.trl`, which runs scripts that were written for TRL.
Every other submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from aapo.errors import AapoError
from aapo.version import __version__ as __version__

if TYPE_CHECKING:
    from aapo.algorithms.advantages import aapo_advantages, group_advantages
    from aapo.algorithms.objective import policy_loss
    from aapo.api import evaluate, grade, train

__all__ = ["AapoError", "aapo_advantages", "evaluate", "grade", "group_advantages", "policy_loss", "train"]

# These names are imported on first use, so that `aapo --help` and the grader's workers never load torch.
_LAZY_MODULES = {
    "aapo_advantages": "aapo.algorithms.advantages",
    "group_advantages": "aapo.algorithms.advantages",
    "policy_loss": "aapo.algorithms.objective",
    "evaluate": "aapo.api",
    "grade": "aapo.api",
    "train": "aapo.api",
}


def __getattr__(name: str) -> Any:
    """Import a public name from its module when it is first used."""
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module 'aapo' has no attribute {name!r}")
    return getattr(import_module(_LAZY_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
