"""Getting new weights into a sampler."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, Protocol

from torch import Tensor

from aapo.sampling.types import Sampler


@dataclass(frozen=True)
class WeightVersion:
    """Names a set of weights: those that the policy or the reference model had after training step `step`."""

    model: Literal["policy", "reference"]
    step: int


class WeightSync(Protocol):
    """Puts a version of the weights into a sampler, and remembers which one it holds."""

    version: WeightVersion | None  # This names the weights that the sampler holds, if any.

    def send(self, version: WeightVersion, get_weights: Callable[[], Mapping[str, Tensor]]) -> None:
        """Make the sampler use this version. `get_weights` is called only if it holds another."""

    def release(self) -> None:
        """Let the sampler free its weights and its cache, so that the update can use the memory."""


class InProcessWeightSync:
    """Hands tensors straight to a sampler that lives in the trainer's process."""

    def __init__(self, sampler: Sampler) -> None:
        self.version: WeightVersion | None = None
        self._sampler = sampler

    def send(self, version: WeightVersion, get_weights: Callable[[], Mapping[str, Tensor]]) -> None:
        """Load `get_weights()` into the sampler as this version, unless it already holds that version."""
        if version != self.version:
            self.version = None  # A load that fails leaves no whole version behind.
            self._sampler.load(get_weights().items())
            self.version = version

    def release(self) -> None:
        """Forget which version the sampler holds, and let it free its memory, so that the next `send` loads again."""
        self.version = None
        self._sampler.release()
