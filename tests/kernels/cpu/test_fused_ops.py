"""Tests of the CPU's fused kernels against the same calculations in float64."""

import shutil
import sys

import pytest
import torch
from torch.nn.functional import rms_norm
from transformers.models.llama.modeling_llama import apply_rotary_pos_emb

from aapo.kernels.cpu import fused_ops
from aapo.models.forward.softmax import LogitTransform

pytestmark = pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs Linux and gcc")
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])


@pytest.fixture(autouse=True)
def several_threads():
    usual = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(usual)


def assert_matches_float64(fused, plain, *inputs):
    """Compare outputs and gradients. Under `no_grad` a kernel is called by other code, so that is checked too."""
    dtype = inputs[0].dtype
    fused_inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    exact_inputs = [tensor.detach().double().requires_grad_() for tensor in inputs]
    output, exact_output = fused(*fused_inputs), plain(*exact_inputs)
    with torch.no_grad():
        assert torch.equal(fused(*inputs), output)
    grad_output = torch.randn(output.shape).to(dtype)
    grads = torch.autograd.grad(output, fused_inputs, grad_output)
    exact_grads = torch.autograd.grad(exact_output, exact_inputs, grad_output.double())
    tolerance = max(1e-5, torch.finfo(dtype).eps)
    for actual, exact in zip([output, *grads], [exact_output, *exact_grads], strict=True):
        torch.testing.assert_close(actual.double(), exact, rtol=tolerance, atol=1e-5 * exact.abs().max().item())


def projection_slices(dtype, *sizes):
    """Return slices like those of a fused projection's output, with outliers and enough rows for several threads."""
    torch.manual_seed(0)
    joined = 3 * torch.randn(1, 333, sum(sizes))
    joined[0, :2, 5] = torch.tensor([3000, -3000])
    return [part.detach() for part in joined.to(dtype).split(sizes, -1)]


@both_dtypes
def test_rms_norm(dtype):
    hidden, weight = projection_slices(dtype, 100, 100)
    assert_matches_float64(
        lambda x, w: fused_ops.rms_norm(x, w, 1e-5), lambda x, w: rms_norm(x, [100], w, 1e-5), hidden, weight[0, 9]
    )


@both_dtypes
@pytest.mark.parametrize("is_contiguous", [False, True])
def test_apply_rotary(dtype, is_contiguous):
    query, cos, sin = projection_slices(dtype, 120, 40, 40)
    query = query.unflatten(-1, (3, 40)).transpose(1, 2)
    assert_matches_float64(
        lambda states: fused_ops.apply_rotary(states, cos, sin),
        lambda states: apply_rotary_pos_emb(states, states, cos.double(), sin.double())[0],
        query.contiguous() if is_contiguous else query,
    )


@both_dtypes
def test_log_probabilities_and_their_gradient(dtype):
    torch.manual_seed(0)
    raw = (9 * torch.randn(40, 1000)).to(dtype)
    targets = torch.randint(1000, (40, 1))
    grad_logprobs = torch.randn(40, 1)
    exact_raw = raw.double().requires_grad_()
    plain = (exact_raw * 0.5 / 0.7).log_softmax(-1).gather(-1, targets)
    fused = LogitTransform(0.5, use_fused_softmax=True).log_softmax_(raw, targets, 0.7)
    torch.testing.assert_close(fused.logprobs_R, plain[:, 0].float())
    torch.testing.assert_close(
        fused.backward_(grad_logprobs), torch.autograd.grad(plain, exact_raw, grad_logprobs.double())[0].to(dtype)
    )
