"""Loading the policy on all ranks together."""

from collections.abc import Callable
from functools import partial

from aapo.distributed.ranks import Ranks
from aapo.models.loading.source import ModelSource
from aapo.policy.memory_strategy import MemoryStrategy
from aapo.policy.precision import mapped_dtype, starting_dtype
from aapo.policy.trainable import TuningConfig
from aapo.policy.weights import Policy, ReplicatedPolicy


def load_policy(source: ModelSource, tuning: TuningConfig, ranks: Ranks, strategy: MemoryStrategy) -> Policy:
    load: Callable[[], Policy] = partial(ReplicatedPolicy, source, tuning, ranks, strategy.gradient_checkpointing)
    if tuning.fsdp and ranks.size > 1:
        from aapo.policy.sharded import ShardedPolicy, make_mesh

        load = partial(
            ShardedPolicy, source, tuning, ranks, strategy.gradient_checkpointing, make_mesh(source.device, ranks)
        )
    is_copied = ranks.size > 1 and mapped_dtype(source) != starting_dtype(source, bool(tuning.lora))
    policy = ranks.each(load, in_turn=is_copied)
    if strategy.offload_optimizer:
        ranks.gather(policy.offload_masters)
    return policy
