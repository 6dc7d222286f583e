"""Loading the policy on all ranks together."""

from collections.abc import Callable
from functools import partial

from aapo.distributed.ranks import Ranks
from aapo.models.loading.source import ModelSource
from aapo.policy.load_dtype import dtype_to_load, mapped_dtype
from aapo.policy.memory_strategy import MemoryStrategy
from aapo.policy.policy import Policy, ReplicatedPolicy
from aapo.policy.trainable import PolicyConfig


def load_policy(source: ModelSource, config: PolicyConfig, ranks: Ranks, strategy: MemoryStrategy) -> Policy:
    """Load and return this rank's policy. All ranks must call this together.

    It is sharded under FSDP with several ranks, and otherwise replicated. `strategy` says whether it uses gradient
    checkpointing, and whether its master weights are moved to host memory.
    """
    load: Callable[[], Policy]
    if config.fsdp and ranks.size > 1:
        from aapo.policy.sharded import ShardedPolicy, make_mesh

        mesh = make_mesh(source.device, ranks)
        load = partial(ShardedPolicy, source, config, ranks, strategy.gradient_checkpointing, mesh)
    else:
        load = partial(ReplicatedPolicy, source, config, ranks, strategy.gradient_checkpointing)
    # If loading copies the weights instead of mapping their files, a host's ranks take turns, to spare its memory.
    must_take_turns = ranks.size > 1 and mapped_dtype(source) != dtype_to_load(source, has_adapter=bool(config.lora))
    policy = ranks.run_on_each(load, in_turn=must_take_turns)
    if strategy.offload_optimizer:
        ranks.run_and_gather(policy.offload_masters)
    return policy
