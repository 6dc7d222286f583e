"""A policy whose weights, gradients and optimiser state are split over the ranks by FSDP2."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

from aapo.distributed.ranks import Ranks
from aapo.models.forward.recompute import blocks
from aapo.models.loading.source import ModelSource
from aapo.policy.trainable import TuningConfig
from aapo.policy.weights import Policy, squared_norm


def make_mesh(device: torch.device, ranks: Ranks) -> DeviceMesh:
    """All ranks must call this together. They may then build their policies one after another."""
    return init_device_mesh(device.type, (ranks.size,))


class _Root(nn.Module):
    """FSDP gathers weights round a forward call, and our loss reads the output layer's directly."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, loss: Callable[[Any], Tensor]) -> Tensor:
        return loss(self.model)


class ShardedPolicy(Policy):
    in_lockstep = True

    def __init__(
        self, source: ModelSource, tuning: TuningConfig, ranks: Ranks, gradient_checkpointing: bool, mesh: DeviceMesh
    ) -> None:
        super().__init__(source, tuning, ranks, gradient_checkpointing)
        # A shared prompt takes a forward pass of its own, which the other ranks might not make.
        self.capabilities = replace(self.capabilities, shares_prompts=False)
        precision = MixedPrecisionPolicy(self.dtype, reduce_dtype=torch.float32, cast_forward_inputs=False)
        self.root = _Root(self.model)
        for module in [*reversed(blocks(self.model)), self.root]:
            for weight in module.parameters():
                if weight.requires_grad and weight.dtype != torch.float32:  # only now, so that few are whole at once
                    weight.data = weight.data.float()
            fully_shard(module, mesh=mesh, mp_policy=precision)
        self.masters = {name: weight for name, weight in self.model.named_parameters() if weight.requires_grad}

    def weights(self) -> dict[str, Tensor]:
        return {name: self.whole(weight.detach().to(self.dtype)) for name, weight in self.model.named_parameters()}

    def backward(self, loss: Callable[[Any], Tensor]) -> None:
        (self.root(loss) * self.ranks.size).backward()  # FSDP averages over ranks, and we want the sum

    def sum_gradients(self) -> float:
        local = squared_norm([gradient.to_local() for gradient in self.gradients()])
        return sum(self.ranks.gather(lambda: local)) ** 0.5

    def whole(self, tensor: Any) -> Tensor:
        return tensor.detach().full_tensor()

    def piece(self, tensor: Any) -> Tensor:
        return tensor.detach().to_local()
