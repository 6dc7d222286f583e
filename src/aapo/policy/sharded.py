"""A policy whose weights, gradients and optimiser state are split over the ranks by FSDP2."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor
from transformers import PreTrainedModel

from aapo.distributed.ranks import Ranks
from aapo.models.forward.recompute import transformer_blocks
from aapo.models.loading.source import ModelSource
from aapo.policy.policy import LossFunction, Policy, squared_norm
from aapo.policy.trainable import PolicyConfig


def make_mesh(device: torch.device, ranks: Ranks) -> DeviceMesh:
    """Return the one-dimensional device mesh over all ranks that FSDP shards on. All ranks must call this together."""
    return init_device_mesh(device.type, (ranks.size,))


class _FsdpRoot(nn.Module):
    """A module whose forward pass computes the whole loss.

    FSDP gathers weights only for the length of a forward call, and the loss reads the output layer's weight directly.
    """

    def __init__(self, model: PreTrainedModel) -> None:
        super().__init__()
        self.model = model

    def forward(self, compute_loss: LossFunction) -> Tensor:
        return compute_loss(self.model)


class ShardedPolicy(Policy):
    """A policy of which each rank holds a shard. The shards are the master weights, and FSDP casts them for a pass."""

    in_lockstep = True

    def __init__(
        self, source: ModelSource, config: PolicyConfig, ranks: Ranks, gradient_checkpointing: bool, mesh: DeviceMesh
    ) -> None:
        super().__init__(source, config, ranks, gradient_checkpointing)
        # A shared prompt takes a forward pass of its own, which the other ranks might not make.
        self.capabilities = replace(self.capabilities, shares_prompts=False)
        precision = MixedPrecisionPolicy(self.dtype, reduce_dtype=torch.float32, cast_forward_inputs=False)
        self._root = _FsdpRoot(self.model)
        for module in [*reversed(transformer_blocks(self.model)), self._root]:
            # Upcasting a block just before it is sharded keeps few unsharded float32 weights in memory at once.
            for weight in module.parameters():
                if weight.requires_grad and weight.dtype != torch.float32:
                    weight.data = weight.data.float()
            fully_shard(module, mesh=mesh, mp_policy=precision)
        self.masters = {name: weight for name, weight in self.model.named_parameters() if weight.requires_grad}

    def weights(self) -> dict[str, Tensor]:
        """Gather and return every weight by name, in the compute precision. All ranks must call this together."""
        return {name: self.unshard(weight.detach().to(self.dtype)) for name, weight in self.model.named_parameters()}

    def backward(self, compute_loss: LossFunction) -> None:
        """Add the gradient of `compute_loss(model)`, summed over the ranks, to the gradients of the shards.

        All ranks must call this together.
        """
        (self._root(compute_loss) * self.ranks.size).backward()  # FSDP averages over the ranks, but the sum is wanted.

    def sum_gradients(self) -> float:
        """Return the norm of the whole gradient. All ranks must call this together.

        FSDP has already summed the gradients during the backward passes.
        """
        local = squared_norm([cast(DTensor, gradient).to_local() for gradient in self.gradients()])
        return sum(self.ranks.run_and_gather(lambda: local)) ** 0.5

    def unshard(self, tensor: Tensor) -> Tensor:
        """Gather a sharded tensor from all ranks, which must call this together."""
        return cast(DTensor, tensor.detach()).full_tensor()

    def local_shard(self, tensor: Tensor) -> Tensor:
        """Return this rank's rows of a sharded tensor."""
        return cast(DTensor, tensor.detach()).to_local()
