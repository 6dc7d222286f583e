"""AdamW on the master weights."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from aapo.policy.policy import Policy
from aapo.training.loss_scale import LossScale

_MOMENTS = ("exp_avg", "exp_avg_sq")
_OFFLOADED_PIECE = 1 << 25  # An offloaded update copies this many weights to the device at a time.


@dataclass(frozen=True)
class AdamConfig:
    learning_rate: float
    adam_beta1: float
    adam_beta2: float
    adam_epsilon: float
    weight_decay: float
    max_grad_norm: float


class Optimiser:
    """AdamW with gradient clipping and loss scaling. Its state can be offloaded to host memory."""

    def __init__(self, policy: Policy, adam: AdamConfig, is_offloaded: bool = False) -> None:
        self.policy, self.max_norm = policy, adam.max_grad_norm
        self.updates, self.is_offloaded, self.loss_scale = 0, is_offloaded, LossScale(policy.dtype)
        masters = policy.masters.values()
        groups: list[dict[str, Any]] = [
            {"params": [master for master in masters if master.ndim > 1]},
            {"params": [master for master in masters if master.ndim <= 1], "weight_decay": 0.0},
        ]
        self.adamw = torch.optim.AdamW(
            groups,
            lr=adam.learning_rate,
            betas=(adam.adam_beta1, adam.adam_beta2),
            eps=adam.adam_epsilon,
            weight_decay=adam.weight_decay,
            fused=True,
        )
        # AdamW would make its state lazily. Making it here lets the first step show whether later ones fit in memory.
        for master in masters:
            moments = {name: torch.zeros_like(master, device="cpu" if is_offloaded else None) for name in _MOMENTS}
            self.adamw.state[master] = {"step": torch.zeros((), device=policy.device), **moments}

    def offload(self) -> None:
        """Move the masters and their moments to host memory."""
        self.policy.offload_masters()
        for state in self.adamw.state.values():
            state |= {name: state[name].cpu() for name in _MOMENTS}
        self.is_offloaded = True

    @property
    def rates(self) -> list[float]:
        """The learning rate of each parameter group: the matrices, and the rest."""
        return [float(group["lr"]) for group in self.adamw.param_groups]

    @rates.setter
    def rates(self, rates: list[float]) -> None:
        for group, rate in zip(self.adamw.param_groups, rates, strict=True):
            group["lr"] = rate

    def step(self, norm: float) -> None:
        """Unscale and clip the gradients, take an AdamW step, and zero the gradients.

        `norm` is the gradient's norm without the loss scale. The step is counted in `updates`, and may raise the loss
        scale.
        """
        gradients = self.policy.gradients()
        clipping = self.max_norm / (norm + 1e-6) if 0 < self.max_norm < norm else 1
        factor = clipping / self.loss_scale.value
        if factor != 1:
            for gradient in gradients:
                gradient.mul_(factor)
        by_master = dict(zip(self.policy.masters.values(), gradients, strict=True))
        if self.is_offloaded:
            for group in self.adamw.param_groups:
                for master in group["params"]:
                    self._step_offloaded(master, by_master[master], group)
        else:
            for master, gradient in by_master.items():
                master.grad = gradient
            self.adamw.step()
            self.adamw.zero_grad()
        self.policy.zero_gradients()
        self.policy.copy_masters_to_model()
        self.updates += 1
        self.loss_scale.after_update(self.updates)

    @torch.no_grad()
    def _step_offloaded(self, master: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        """Update one weight whose state is in host memory. The device does the arithmetic, so no result changes."""
        state = self.adamw.state[master]
        tensors = torch.atleast_1d(gradient, master.detach(), *(state[name] for name in _MOMENTS))
        rows = max(1, _OFFLOADED_PIECE * len(tensors[0]) // max(1, master.numel()))
        for gradient_piece, *stored in zip(*(tensor.split(rows) for tensor in tensors), strict=True):
            on_device = [piece.to(self.policy.device) for piece in stored]
            weight, first_moment, second_moment = on_device
            adamw(
                params=[weight],
                grads=[gradient_piece],
                exp_avgs=[first_moment],
                exp_avg_sqs=[second_moment],
                max_exp_avg_sqs=[],
                state_steps=[state["step"].clone()],
                beta1=group["betas"][0],
                beta2=group["betas"][1],
                **{name: group[name] for name in ("lr", "weight_decay", "eps", "amsgrad", "maximize", "fused")},
            )
            for piece, updated in zip(stored, on_device, strict=True):
                piece.copy_(updated)
        state["step"] += 1

    def tensors(self) -> dict[str, Tensor]:
        """Return the master weights and their moments, under the names that they have in a checkpoint."""
        named: dict[str, Tensor] = {}
        for name, master in self.policy.masters.items():
            named[f"weight/{name}"] = master
            named |= {f"{moment}/{name}": self.adamw.state[master][moment] for moment in _MOMENTS}
        return named

    def shards_to_save(self) -> dict[str, Tensor]:
        """Return the part of each of `tensors` that this rank writes to a checkpoint."""
        pieces = {name: self.policy.local_shard(tensor) for name, tensor in self.tensors().items()}
        return {name: piece for name, piece in pieces.items() if piece is not None}

    @torch.no_grad()
    def restore(self, fill: Callable[[str, Tensor], None], updates: int, loss_scale: float) -> None:
        """Load a checkpoint's master weights, moments, update count and loss scale, and copy the weights to the model.

        `fill(name, tensor)` must copy the stored tensor of that name into `tensor`.
        """
        for state in self.adamw.state.values():
            state["step"].fill_(updates)
        for name, tensor in self.tensors().items():
            fill(name, tensor)
        self.policy.copy_masters_to_model()
        self.updates, self.loss_scale.value = updates, loss_scale
