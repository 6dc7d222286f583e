"""Tests of adding tensors of different dtypes."""

import pytest
import torch

from aapo.devices.precision import add_upcast_


@pytest.mark.parametrize("shape", [(5,), (3000, 700), (3_000_001,)])
def test_a_gradient_added_in_pieces_is_the_plain_sum(shape):
    total, part = torch.randn(shape), torch.randn(shape).bfloat16()
    assert torch.equal(total + part, add_upcast_(total, part))
