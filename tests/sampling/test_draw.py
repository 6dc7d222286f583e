"""Drawing tokens from logits."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support.sampling import RANDOM, assert_drawn_from
from transformers import TopKLogitsWarper, TopPLogitsWarper

from aapo.sampling.draw import draw_tokens, make_uniforms, top_p_threshold_by_radix
from aapo.sampling.types import SamplingParams


@pytest.mark.parametrize(("top_p", "top_k"), [(1.0, 0), (0.5, 0), (0.995, 0), (1.0, 40), (0.8, 40)])
def test_draws_follow_the_distribution_that_transformers_would_sample(top_p, top_k):
    logits = torch.randn(1, 1000, generator=torch.Generator().manual_seed(0)) * 1.5
    kept = TopKLogitsWarper(top_k)(None, logits) if top_k else logits
    kept = TopPLogitsWarper(top_p)(None, kept) if top_p < 1 else kept
    drawn, logprobs = draw_tokens(
        logits.expand(20_000, -1), make_uniforms(1, 20_000), SamplingParams(1.0, top_p, top_k, ())
    )
    assert_drawn_from(drawn, kept.softmax(-1)[0])
    torch.testing.assert_close(logprobs, logits.log_softmax(-1)[0, drawn])


def test_extreme_random_numbers_never_draw_an_impossible_token():
    logits = torch.full((2, 300), -torch.inf).index_fill(1, torch.tensor([130, 140]), 0)
    assert draw_tokens(logits, torch.tensor([[0.0, 0.0], [1 - 2**-24] * 2]), RANDOM)[0].tolist() == [140, 130]


@given(st.integers(0, 99), st.floats(0.01, 30), st.floats(0.01, 0.999), st.booleans())
def test_the_top_p_threshold_found_by_radix_is_that_of_a_sort(seed, spread, top_p, has_ties):
    logits = spread * torch.randn(3, 700, generator=torch.Generator().manual_seed(seed))
    probabilities = (logits.round() if has_ties else logits).softmax(-1)
    ordered = probabilities.sort(descending=True).values
    threshold = ordered.gather(1, (ordered.double().cumsum(1) < top_p).sum(1, keepdim=True))
    assert torch.equal(top_p_threshold_by_radix(probabilities, top_p), threshold)
