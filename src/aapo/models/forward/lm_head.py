"""From hidden states to log-probabilities, a few rows of logits at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear

from aapo.devices.precision import add_widened_
from aapo.devices.profiles import device_profile
from aapo.models.forward.softmax import LogitRule

# Takes the log-probabilities of some rows and where those rows lie; returns their summed loss.
RowLoss = Callable[[Tensor, slice], Tensor]


def _chunks(hidden: Tensor, weight: Tensor) -> Iterator[slice]:
    rows = max(1, device_profile(hidden.device).chunk_elements // len(weight))
    return (slice(start, start + rows) for start in range(0, len(hidden), rows))


@torch.no_grad()
def target_logprobs(hidden_TD: Tensor, head: Any, rule: LogitRule, targets_T: Tensor, temperature: float) -> Tensor:
    pieces = []
    for rows in _chunks(hidden_TD, head.weight):
        raw = linear(hidden_TD[rows].to(head.weight.dtype), head.weight, head.bias)
        pieces.append(rule.softmax_(raw, targets_T[rows, None], temperature).logprobs_R)
    return torch.cat(pieces)


class HeadLoss(torch.autograd.Function):
    """The loss and its gradients in one pass, so that logits are neither kept nor computed twice."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden_TD: Tensor,
        weight_VD: Tensor,
        bias_V: Tensor | None,
        rule: LogitRule,
        targets_T: Tensor,
        temperature: float,
        row_loss: RowLoss,
    ) -> Tensor:
        total = hidden_TD.new_zeros((), dtype=torch.float32)
        hidden_gradient = torch.empty_like(hidden_TD)
        weight_gradient = torch.zeros_like(weight_VD, dtype=torch.float32) if ctx.needs_input_grad[1] else None
        bias_gradient = total.new_zeros(len(weight_VD)) if ctx.needs_input_grad[2] else None
        for rows in _chunks(hidden_TD, weight_VD):
            hidden = hidden_TD[rows]
            softmax = rule.softmax_(linear(hidden, weight_VD, bias_V), targets_T[rows, None], temperature)
            logprobs = softmax.logprobs_R.requires_grad_()
            with torch.enable_grad():
                loss = row_loss(logprobs, rows)
            total += loss.detach()
            gradient = softmax.gradient_(torch.autograd.grad(loss, logprobs)[0][:, None])
            hidden_gradient[rows] = gradient @ weight_VD
            if weight_gradient is not None and hidden.dtype == torch.float32:
                weight_gradient.addmm_(gradient.T, hidden)
            elif weight_gradient is not None:
                add_widened_(weight_gradient, gradient.T @ hidden)
            if bias_gradient is not None:
                bias_gradient += gradient.sum(0)
        ctx.gradients = (hidden_gradient, weight_gradient, bias_gradient)
        return total

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        gradients, ctx.gradients = ctx.gradients, None
        return *(None if gradient is None else gradient.mul_(scale) for gradient in gradients), *[None] * 4
