"""The model being trained: float32 master weights, and a copy in the compute precision.

In bfloat16 alone, an update of 1e-6 to a weight of 0.02 would round to nothing.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from aapo.devices.precision import add_widened_
from aapo.distributed.ranks import Ranks
from aapo.models.forward.recompute import recompute_blocks, recompute_elementwise
from aapo.models.loading.architecture import non_text_modules
from aapo.models.loading.lora import add_dropout
from aapo.models.loading.source import ModelSource
from aapo.models.skeleton import ModelSkeleton
from aapo.policy.trainable import TuningConfig, load_for_training


class Policy(ABC):
    masters: dict[str, nn.Parameter]  # the trained weights, as the optimiser sees them
    in_lockstep: bool  # whether all ranks must make the same number of passes

    def __init__(self, source: ModelSource, tuning: TuningConfig, ranks: Ranks, gradient_checkpointing: bool) -> None:
        self.ranks, self.device, self.dtype = ranks, source.device, source.dtype
        self.model, self.adapter, self.capabilities = load_for_training(source, tuning)
        self.skeleton = ModelSkeleton(self.model, self.capabilities, source.device, source.dtype)
        if tuning.lora and tuning.lora.dropout:
            add_dropout(self.model, tuning.lora.dropout)  # after the skeleton, so that no copy has it
        if gradient_checkpointing:
            self.enable_gradient_checkpointing()
        elif self.capabilities.is_fast:
            recompute_elementwise(self.model.get_decoder() if non_text_modules(self.model) else self.model)

    def enable_gradient_checkpointing(self) -> None:
        recompute_blocks(self.model)

    def zero_gradients(self) -> None:
        self.model.zero_grad()

    def gradients(self) -> list[Any]:
        """One for each master, in order. With nothing to learn it is zero, and AdamW's momentum still moves on."""
        for master in self.masters.values():
            if master.grad is None:
                master.grad = torch.zeros_like(master)
        return [master.grad for master in self.masters.values()]

    @abstractmethod
    def weights(self) -> dict[str, Tensor]:
        """Every weight, whole, in the compute precision. All ranks must call this together."""

    @abstractmethod
    def backward(self, loss: Callable[[Any], Tensor]) -> None:
        """Add the gradient of `loss(model)` to the masters'."""

    @abstractmethod
    def sum_gradients(self) -> float:
        """Finish summing over the ranks. Returns the gradient's norm."""

    def refresh(self) -> None:  # noqa: B027
        """Bring the compute copy up to date with the masters."""

    def offload_masters(self) -> None:  # noqa: B027
        """Move the masters to host memory, unless the model computes with them."""

    def whole(self, tensor: Tensor) -> Tensor:
        """A master, or a tensor laid out like one, in one piece. All ranks must call this together."""
        return tensor.detach()

    def piece(self, tensor: Tensor) -> Tensor | None:
        """The rows of such a tensor that this rank saves."""
        return tensor.detach() if self.ranks.is_first else None

    def trained_weights(self, dtype: torch.dtype) -> dict[str, Tensor]:
        """A copy of the masters in host memory."""
        return {name: self.whole(master).to("cpu", dtype, copy=True) for name, master in self.masters.items()}


class ReplicatedPolicy(Policy):
    """Every rank holds everything. Gradients are summed once an update, so ranks may do uneven work."""

    in_lockstep = False

    def __init__(
        self, source: ModelSource, tuning: TuningConfig, ranks: Ranks, gradient_checkpointing: bool = False
    ) -> None:
        super().__init__(source, tuning, ranks, gradient_checkpointing)
        self.masters = {}
        self._sums: dict[str, Tensor] = {}  # of the compute copy's gradients, in float32 and on the device
        for name, weight in self.model.to(self.device).named_parameters():
            if weight.requires_grad and self.dtype == torch.float32:
                self.masters[name] = weight
            elif weight.requires_grad:
                self.masters[name] = nn.Parameter(weight.detach().float())
                weight.data = weight.data.to(self.dtype)
                weight.register_post_accumulate_grad_hook(partial(_move_gradient, self._sums, name))

    def weights(self) -> dict[str, Tensor]:
        return {name: weight.detach() for name, weight in self.model.named_parameters()}

    def backward(self, loss: Callable[[Any], Tensor]) -> None:
        loss(self.model).backward()

    def zero_gradients(self) -> None:
        super().zero_gradients()
        self._sums.clear()

    def gradients(self) -> list[Tensor]:
        if self.dtype == torch.float32:
            return super().gradients()
        for name in self.masters.keys() - self._sums.keys():
            self._sums[name] = torch.zeros_like(self.masters[name], device=self.device)
        return [self._sums[name] for name in self.masters]

    def offload_masters(self) -> None:
        if self.dtype != torch.float32:
            for master in self.masters.values():  # in place, because the optimiser holds these very objects
                torch.utils.swap_tensors(master, nn.Parameter(master.detach().cpu()))

    def sum_gradients(self) -> float:
        gradients = self.gradients()
        self.ranks.sum_(gradients)
        return squared_norm(gradients) ** 0.5

    @torch.no_grad()
    def refresh(self) -> None:
        if self.dtype != torch.float32:
            for name, master in self.masters.items():
                self.model.get_parameter(name).copy_(master)


def squared_norm(tensors: list[Tensor]) -> float:
    # Row by row: one float32 sum over a whole embedding table loses digits on the CPU.
    rows = torch.cat([torch.linalg.vector_norm(tensor, dim=-1).flatten() for tensor in tensors])
    return rows.cpu().double().square().sum().item()


def _move_gradient(sums: dict[str, Tensor], name: str, weight: Tensor) -> None:
    assert weight.grad is not None
    sums[name] = add_widened_(sums[name], weight.grad) if name in sums else weight.grad.float()
    weight.grad = None
