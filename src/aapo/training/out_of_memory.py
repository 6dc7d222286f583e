"""Retrying an update that ran out of memory, with one more memory saving each time."""

from collections.abc import Callable

from aapo.config.training import TrainSettings
from aapo.planning.memory_plan import MemoryPlan, can_offload
from aapo.policy.policy import Policy
from aapo.training.micro_batches import MicroBatch
from aapo.training.optimiser import Optimiser
from aapo.utils.console import notice


class MemoryFallback:
    """Chooses how to save memory. Each rank decides for itself, and a choice holds until the process ends."""

    def __init__(self, micro_batch_tokens: int, last_resorts: dict[str, Callable[[], None]]) -> None:
        """`last_resorts` are for an example that is too large even alone. Each key names its saving for the user."""
        self.micro_batch_tokens, self._last_resorts = micro_batch_tokens, last_resorts

    def make_room_for(self, batch: MicroBatch) -> bool:
        """Turn on one more memory saving after `batch` has run out of memory. Return False if none is left.

        If the batch has several examples, this lowers `micro_batch_tokens` to half its size. Otherwise it applies the
        next last resort, such as gradient checkpointing. The user is told which.
        """
        if len(batch.examples) > 1:
            self.micro_batch_tokens = min(self.micro_batch_tokens, batch.tokens) // 2
            change = f"micro-batches of {self.micro_batch_tokens:,} tokens"
        elif self._last_resorts:
            change = next(iter(self._last_resorts))
            self._last_resorts.pop(change)()
        else:
            return False
        notice(f"The update ran out of memory, and starts again with {change}. The result does not change.")
        return True


def memory_fallback(
    settings: TrainSettings, memory_plan: MemoryPlan, policy: Policy, optimiser: Optimiser
) -> MemoryFallback:
    """Return the run's fallback. Its last resorts are the memory savings left on auto and not yet in use."""
    last_resorts = {}
    if settings.gradient_checkpointing == "auto" and not memory_plan.strategy.gradient_checkpointing:
        last_resorts["gradient checkpointing"] = policy.enable_gradient_checkpointing
    trained = sum(master.numel() for master in policy.masters.values())
    may_offload = settings.offload_optimizer == "auto" and can_offload(settings, memory_plan.hardware, trained)
    if may_offload and not memory_plan.strategy.offload_optimizer:
        last_resorts["the optimiser in host memory"] = optimiser.offload
    return MemoryFallback(memory_plan.strategy.micro_batch_tokens, last_resorts)
