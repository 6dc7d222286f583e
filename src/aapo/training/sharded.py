"""A policy whose weights, gradients and optimiser state are split over the ranks by FSDP2."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import distribute_tensor

from aapo.config.training import TrainSettings
from aapo.models.recompute import blocks
from aapo.models.source import ModelSource
from aapo.training.policy import Policy, squared_norm
from aapo.training.ranks import Ranks


class _Root(nn.Module):
    """FSDP gathers weights round a forward call, and our loss reads the output layer's directly."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, loss: Callable[[Any], Tensor]) -> Tensor:
        return loss(self.model)


class ShardedPolicy(Policy):
    in_lockstep = True

    def __init__(self, source: ModelSource, settings: TrainSettings, ranks: Ranks) -> None:
        super().__init__(source, settings, ranks)
        mesh = init_device_mesh(self.device.type, (ranks.size,))
        precision = MixedPrecisionPolicy(self.dtype, reduce_dtype=torch.float32, cast_forward_inputs=False)
        self.root = _Root(self.model)
        for module in [*reversed(blocks(self.model)), self.root]:
            fully_shard(module, mesh=mesh, mp_policy=precision)
        self.masters = {name: weight for name, weight in self.model.named_parameters() if weight.requires_grad}

    def weights(self) -> dict[str, Tensor]:
        return {name: self.whole(weight.detach().to(self.dtype)) for name, weight in self.model.named_parameters()}

    def backward(self, loss: Callable[[Any], Tensor]) -> None:
        (self.root(loss) * self.ranks.size).backward()  # FSDP averages over ranks, and we want the sum

    def sum_gradients(self) -> float:
        local = squared_norm([gradient.to_local() for gradient in self.fill_gradients()])
        return sum(self.ranks.gather(lambda: local)) ** 0.5

    def whole(self, tensor: Any) -> Tensor:
        return tensor.detach().full_tensor()

    def piece(self, tensor: Any) -> Tensor:
        return tensor.detach().to_local()

    def laid_out(self, whole: Tensor, master: Any) -> Tensor:
        return distribute_tensor(
            whole.to(self.device), master.device_mesh, master.placements, src_data_rank=None
        ).clone()
