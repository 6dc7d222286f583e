"""Computes log-probabilities from hidden states, a few rows of logits at a time, so that all are never held at once."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from aapo.devices.precision import add_upcast_
from aapo.devices.profiles import device_profile
from aapo.models.forward.softmax import LogitTransform

BYTES_PER_LOGIT = 8  # The softmax in torch holds about two float32 copies of a chunk.

# This takes the log-probabilities of a chunk of tokens and that chunk's slice, and returns their summed loss.
ChunkLoss = Callable[[Tensor, slice], Tensor]


@torch.no_grad()
def target_logprobs(
    hidden_TD: Tensor, lm_head: nn.Linear, transform: LogitTransform, targets_T: Tensor, temperature: float
) -> Tensor:
    """Return the log-probability of each target token, without a gradient."""
    logprobs = []
    for rows in _chunk_slices(hidden_TD, lm_head.weight, transform):
        raw = linear(hidden_TD[rows].to(lm_head.weight.dtype), lm_head.weight, lm_head.bias)
        logprobs.append(transform.log_softmax_(raw, targets_T[rows, None], temperature).logprobs_R)
        del raw  # It would otherwise be held while the next chunk is computed.
    return torch.cat(logprobs)


class ChunkedLMHeadLoss(torch.autograd.Function):
    """Computes the loss and its gradients in the forward pass, so that logits are neither kept nor computed twice."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden_TD: Tensor,
        weight_VD: Tensor,
        bias_V: Tensor | None,
        transform: LogitTransform,
        targets_T: Tensor,
        temperature: float,
        chunk_loss: ChunkLoss,
    ) -> Tensor:
        """Return the sum of `chunk_loss` over chunks of the targets' log-probabilities, and keep its gradients."""
        total_loss = hidden_TD.new_zeros((), dtype=torch.float32)
        grad_hidden = torch.empty_like(hidden_TD)
        grad_weight = torch.zeros_like(weight_VD, dtype=torch.float32) if ctx.needs_input_grad[1] else None
        grad_bias = total_loss.new_zeros(len(weight_VD)) if ctx.needs_input_grad[2] else None
        for rows in _chunk_slices(hidden_TD, weight_VD, transform):
            hidden = hidden_TD[rows]
            softmax = transform.log_softmax_(linear(hidden, weight_VD, bias_V), targets_T[rows, None], temperature)
            logprobs = softmax.logprobs_R.requires_grad_()
            with torch.enable_grad():
                loss = chunk_loss(logprobs, rows)
            total_loss += loss.detach()
            (grad_logprobs,) = torch.autograd.grad(loss, logprobs)
            grad_raw = softmax.backward_(grad_logprobs[:, None])
            grad_hidden[rows] = grad_raw @ weight_VD
            if grad_weight is not None:
                if hidden.dtype == torch.float32:
                    grad_weight.addmm_(grad_raw.T, hidden)
                else:
                    add_upcast_(grad_weight, grad_raw.T @ hidden)
            if grad_bias is not None:
                grad_bias += grad_raw.sum(0)
            del softmax, grad_raw  # They would otherwise be held while the next chunk is computed.
        ctx.grads = grad_hidden, grad_weight, grad_bias
        return total_loss

    @staticmethod
    def backward(ctx: Any, grad_loss: Tensor) -> tuple[Tensor | None, ...]:
        """Return the gradients that `forward` kept, multiplied by `grad_loss`. It can be called only once."""
        grads = [None if grad is None else grad.mul_(grad_loss) for grad in ctx.grads]
        ctx.grads = None
        return *grads, None, None, None, None


def _chunk_slices(hidden_TD: Tensor, weight_VD: Tensor, transform: LogitTransform) -> Iterator[slice]:
    """Split the tokens into chunks whose logits stay within the device's limit."""
    elements = device_profile(hidden_TD.device).chunk_elements
    if not weight_VD.is_cpu and transform.uses_fused_softmax_for(weight_VD):
        # The kernel makes no copy of the logits, so the same bytes hold more. Fewer chunks are faster.
        chunk_bytes = elements * BYTES_PER_LOGIT
        elements = chunk_bytes // weight_VD.itemsize
    rows = max(1, elements // len(weight_VD))
    return (slice(start, start + rows) for start in range(0, len(hidden_TD), rows))
