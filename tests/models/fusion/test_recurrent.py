"""Tests of the optimised code for recurrent layers against transformers' own."""

import pytest
import torch
from transformers.models.qwen3_5 import modeling_qwen3_5

from aapo.models.fusion.recurrent import optimised_version


@pytest.mark.parametrize("tokens", [1, 5, 70])
@pytest.mark.parametrize(
    "name", ["torch_chunk_gated_delta_rule", "torch_recurrent_gated_delta_rule", "causal_conv1d_update"]
)
def test_the_optimised_version_equals_transformers_own(name, tokens):
    function = getattr(modeling_qwen3_5, name)
    # An earlier test may already have replaced the function with a dispatcher.
    original = getattr(function, "torch_function", None) or function.__wrapped__

    def results(function):
        torch.manual_seed(0)
        if "conv" in name:
            state = torch.randn(3, 6, 4)
            return function(torch.randn(3, 6, tokens), state, torch.randn(6, 4), torch.randn(6), "silu"), state
        kwargs = {
            "g": -torch.rand(3, tokens, 2),
            "beta": torch.rand(3, tokens, 2),
            "initial_state": torch.randn(3, 2, 8, 4),
        }
        states = (torch.randn(3, tokens, 2, size) for size in (8, 8, 4))
        return function(*states, **kwargs, output_final_state=True, use_qk_l2norm_in_kernel=True)

    torch.testing.assert_close(results(optimised_version(original)), results(original))
