"""Checks of the fused kernels against the same calculations in float64, for any device."""

import torch
from transformers.models.llama.modeling_llama import apply_rotary_pos_emb

from aapo.kernels.fused import apply_rotary
from aapo.models.forward.softmax import LogitTransform
from aapo.sampling.draw import draw_tokens, draw_tokens_fused
from aapo.sampling.types import SamplingParams


def assert_matches_float64(fused, plain, *inputs):
    """Compare outputs and gradients. Under `no_grad` a kernel is called by other code, so that is checked too."""
    dtype = inputs[0].dtype
    fused_inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    exact_inputs = [tensor.detach().double().requires_grad_() for tensor in inputs]
    output, exact_output = fused(*fused_inputs), plain(*exact_inputs)
    with torch.no_grad():
        assert torch.equal(fused(*inputs), output)
    grad_output = torch.randn(output.shape).to(output)
    grads = torch.autograd.grad(output, fused_inputs, grad_output)
    exact_grads = torch.autograd.grad(exact_output, exact_inputs, grad_output.double())
    tolerance = max(1e-5, torch.finfo(dtype).eps)
    for actual, exact in zip([output, *grads], [exact_output, *exact_grads], strict=True):
        torch.testing.assert_close(actual.double(), exact, rtol=tolerance, atol=1e-5 * exact.abs().max().item())


def projection_slices(device, dtype, *sizes, tokens=333):
    """Return slices like those of a fused projection's output, with outliers and enough rows for several threads."""
    torch.manual_seed(0)
    joined = 3 * torch.randn(1, tokens, sum(sizes))
    joined[0, :2, 5] = torch.tensor([3000, -3000])
    return [part.detach() for part in joined.to(device, dtype).split(sizes, -1)]


def assert_rotates_plainly(ops, device, dtype, tokens=333):
    """Assert that three heads of 40 features are rotated as in transformers, however they lie in memory."""
    query, cos, sin = projection_slices(device, dtype, 120, 40, 40, tokens=tokens)
    query = query.unflatten(-1, (3, 40)).transpose(1, 2)
    for states in (query, query.contiguous(), query.mT.contiguous().mT):
        assert_matches_float64(
            lambda states: apply_rotary(states, cos, sin, ops),
            lambda states: apply_rotary_pos_emb(states, states, cos.double(), sin.double())[0],
            states,
        )


def assert_softmax_is_plain(device, dtype, rows=40, vocabulary=1000):
    """Assert that the fused log-probabilities, their gradient and the tokens drawn are those of a plain softmax."""
    torch.manual_seed(0)
    raw = (9 * torch.randn(rows, vocabulary)).to(device, dtype)
    raw[0, :300] = -torch.inf  # Some models forbid tokens in this way.
    targets = torch.randint(300, vocabulary, (rows, 1)).to(device)
    grad_logprobs, uniforms = torch.randn(rows, 1).to(device), torch.rand(rows, 2).to(device)
    exact_raw = raw.double().requires_grad_()
    logits = exact_raw * 0.5 / 0.7
    plain = logits.log_softmax(-1).gather(-1, targets)

    drawn = draw_tokens(logits.detach().float(), uniforms, SamplingParams(0.7, 1.0, 0, ()))
    torch.testing.assert_close(draw_tokens_fused(raw, 0.5 / 0.7, uniforms), drawn)
    transform = LogitTransform(0.5, fused_on=device.type)
    assert transform.uses_fused_softmax_for(raw)
    fused = transform.log_softmax_(raw, targets, 0.7)
    torch.testing.assert_close(fused.logprobs_R, plain[:, 0].float())
    (exact_gradient,) = torch.autograd.grad(plain, exact_raw, grad_logprobs.double())
    torch.testing.assert_close(fused.backward_(grad_logprobs), exact_gradient.to(dtype))
