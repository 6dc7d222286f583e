"""The model being trained: float32 master weights, and a copy in the compute precision.

The optimiser updates the master weights. In bfloat16 alone, an update of 1e-6 to a weight of 0.02 would be lost.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from aapo.devices.precision import add_upcast_
from aapo.distributed.ranks import Ranks
from aapo.models.forward.recompute import recompute_blocks, recompute_elementwise
from aapo.models.loading.architecture import non_text_modules
from aapo.models.loading.lora_dropout import add_lora_dropout
from aapo.models.loading.source import ModelSource
from aapo.models.skeleton import ModelSkeleton
from aapo.policy.trainable import PolicyConfig, load_for_training

LossFunction = Callable[[PreTrainedModel], Tensor]


class Policy(ABC):
    """The model being trained. Its subclasses differ in how the ranks hold the weights and sum the gradients."""

    masters: dict[str, nn.Parameter]  # These are the trained weights in float32, which the optimiser updates.
    in_lockstep: bool  # This says whether all ranks must make the same number of passes.

    def __init__(self, source: ModelSource, config: PolicyConfig, ranks: Ranks, gradient_checkpointing: bool) -> None:
        self.ranks, self.device, self.dtype = ranks, source.device, source.dtype
        self.model, self.peft_model, self.capabilities = load_for_training(source, config)
        self.skeleton = ModelSkeleton(self.model, self.capabilities, source.device, source.dtype)
        if config.lora and config.lora.dropout:  # This comes after the skeleton, so that no copy has dropout.
            add_lora_dropout(self.model, config.lora.dropout)
        if gradient_checkpointing:
            self.enable_gradient_checkpointing()
        elif self.capabilities.uses_packing:
            recompute_elementwise(self.model.get_decoder() if non_text_modules(self.model) else self.model)

    def enable_gradient_checkpointing(self) -> None:
        recompute_blocks(self.model)

    def zero_gradients(self) -> None:
        """Discard the gradients that the model has accumulated."""
        self.model.zero_grad()

    def gradients(self) -> list[Tensor]:
        """Return the gradient of each master weight, in the order of `masters`. These are not copies.

        A weight that has no gradient is given one of zeros, so that AdamW still steps.
        """
        gradients = []
        for master in self.masters.values():
            if master.grad is None:
                master.grad = torch.zeros_like(master)
            gradients.append(master.grad)
        return gradients

    @abstractmethod
    def weights(self) -> dict[str, Tensor]:
        """Return every weight, unsharded and in the compute precision. All ranks must call this together.

        They may share memory with the model, so an update can change them. Frozen weights may keep their own dtype.
        """

    @abstractmethod
    def backward(self, compute_loss: LossFunction) -> None:
        """Add the gradient of `compute_loss(model)` to the gradients of the master weights."""

    @abstractmethod
    def sum_gradients(self) -> float:
        """Sum the gradients over the ranks, and return their norm. All ranks must call this together."""

    def copy_masters_to_model(self) -> None:  # noqa: B027
        """Copy the master weights into the model, if it computes with a copy of them in a lower precision.

        This default does nothing, which suits a model that holds the master weights itself.
        """

    def offload_masters(self) -> None:  # noqa: B027
        """Move the master weights to host memory, unless the model holds them itself. This default does nothing."""

    def unshard(self, tensor: Tensor) -> Tensor:
        """Return the whole of a master weight, or of a tensor sharded like one. All ranks must call this together."""
        return tensor.detach()

    def local_shard(self, tensor: Tensor) -> Tensor | None:
        """Return the part of a tensor that this rank writes to a checkpoint.

        Without sharding, rank 0 gets the whole tensor, and the other ranks get None.
        """
        return tensor.detach() if self.ranks.is_first else None

    def trained_weights(self, dtype: torch.dtype) -> dict[str, Tensor]:
        """Return an unsharded copy of the master weights in host memory. All ranks must call this together."""
        return {name: self.unshard(master).to("cpu", dtype, copy=True) for name, master in self.masters.items()}


class ReplicatedPolicy(Policy):
    """A policy that every rank holds whole. Gradients are summed once per update, so ranks may do uneven work."""

    in_lockstep = False

    def __init__(
        self, source: ModelSource, config: PolicyConfig, ranks: Ranks, gradient_checkpointing: bool = False
    ) -> None:
        super().__init__(source, config, ranks, gradient_checkpointing)
        self.masters = {}
        # In a lower precision, the model's gradients are added up here, in float32 and on the device.
        self._float32_gradients: dict[str, Tensor] = {}
        for name, weight in self.model.to(self.device).named_parameters():
            if not weight.requires_grad:
                continue
            if self.dtype == torch.float32:
                self.masters[name] = weight
            else:
                self.masters[name] = nn.Parameter(weight.detach().float())
                weight.data = weight.data.to(self.dtype)
                weight.register_post_accumulate_grad_hook(partial(_move_gradient, self._float32_gradients, name))

    def weights(self) -> dict[str, Tensor]:
        """Return all of the model's weights by name, in the compute precision if trained. They are not copies."""
        return {name: weight.detach() for name, weight in self.model.named_parameters()}

    def backward(self, compute_loss: LossFunction) -> None:
        """Add the gradient of `compute_loss(model)` to this rank's gradients, without talking to the other ranks."""
        compute_loss(self.model).backward()

    def zero_gradients(self) -> None:
        """Discard the accumulated gradients, including their float32 sums."""
        super().zero_gradients()
        self._float32_gradients.clear()

    def gradients(self) -> list[Tensor]:
        """Return the float32 gradient of each master weight, in the order of `masters`. These are not copies.

        A weight that has no gradient is given one of zeros.
        """
        if self.dtype == torch.float32:
            return super().gradients()
        for name in self.masters.keys() - self._float32_gradients.keys():
            self._float32_gradients[name] = torch.zeros_like(self.masters[name], device=self.device)
        return [self._float32_gradients[name] for name in self.masters]

    def offload_masters(self) -> None:
        """Move the master weights to host memory. Do nothing in float32, where they are the model's own weights."""
        if self.dtype != torch.float32:
            for master in self.masters.values():  # They are swapped in place, since the optimiser holds these objects.
                torch.utils.swap_tensors(master, nn.Parameter(master.detach().cpu()))

    def sum_gradients(self) -> float:
        """Sum the gradients over the ranks in place, and return their norm. All ranks must call this together."""
        gradients = self.gradients()
        self.ranks.all_reduce_sum_(gradients)
        return squared_norm(gradients) ** 0.5

    @torch.no_grad()
    def copy_masters_to_model(self) -> None:
        """Copy the master weights into the model. Do nothing in float32, where they are the model's own weights."""
        if self.dtype != torch.float32:
            for name, master in self.masters.items():
                self.model.get_parameter(name).copy_(master)


def squared_norm(tensors: list[Tensor]) -> float:
    """Return the sum of the squares of all elements of these tensors."""
    # This goes row by row, because one float32 sum over a whole embedding table loses digits on the CPU.
    row_norms = torch.cat([torch.linalg.vector_norm(tensor, dim=-1).flatten() for tensor in tensors])
    return row_norms.cpu().double().square().sum().item()


def _move_gradient(sums: dict[str, Tensor], name: str, weight: Tensor) -> None:
    """Add the weight's gradient to its float32 sum in `sums`, and free the gradient."""
    assert weight.grad is not None
    sums[name] = add_upcast_(sums[name], weight.grad) if name in sums else weight.grad.float()
    weight.grad = None
