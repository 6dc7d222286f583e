"""Tests of drawing tokens straight from raw logits with the CPU's softmax kernel."""

import shutil
import sys

import pytest
import torch
from support.sampling import RANDOM

from aapo.sampling.draw import draw_tokens, draw_tokens_fused, make_uniforms

pytestmark = pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs Linux and gcc")
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])


@both_dtypes
@pytest.mark.parametrize("vocabulary", [50, 256, 1000])
def test_drawing_from_raw_logits_picks_the_same_tokens(dtype, vocabulary):
    torch.manual_seed(0)
    raw = (3 * torch.randn(2000, vocabulary)).to(dtype)
    numbers = make_uniforms(0, 2000)
    raw[:, 7] = -torch.inf
    numbers[:2] = torch.tensor([[0], [1 - 2**-24]])
    tokens, logprobs = draw_tokens_fused(raw, 1.25, numbers)
    expected_tokens, expected_logprobs = draw_tokens(raw.float() * 1.25, numbers, RANDOM)
    torch.testing.assert_close(tokens[2:], expected_tokens[2:])
    torch.testing.assert_close(logprobs[2:], expected_logprobs[2:])
    assert logprobs.isfinite().all()


def test_a_tiny_temperature_is_greedy():
    raw = 5 * torch.randn(500, 1000, generator=torch.Generator().manual_seed(0))
    tokens, logprobs = draw_tokens_fused(raw, 1e10, make_uniforms(0, 500))
    assert torch.equal(tokens, raw.argmax(-1)) and not logprobs.any()


def test_logits_that_are_not_finite_give_nan_logprobs():
    raw = torch.tensor([[0, torch.nan, 1], [0, torch.inf, 1]])
    assert draw_tokens_fused(raw, 1.0, make_uniforms(0, 2))[1].isnan().all()
