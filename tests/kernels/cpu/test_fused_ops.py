"""Tests of the CPU's fused kernels against the same calculations in float64."""

import shutil
import sys

import pytest
import torch
from support import fused
from torch.nn.functional import rms_norm

from aapo.kernels.cpu import fused_ops

pytestmark = pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs Linux and gcc")
CPU = torch.device("cpu")
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])


@pytest.fixture(autouse=True)
def several_threads():
    usual = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(usual)


@both_dtypes
def test_rms_norm(dtype):
    hidden, weight = fused.projection_slices(CPU, dtype, 100, 100)
    fused.assert_matches_float64(
        lambda x, w: fused_ops.rms_norm(x, w, 1e-5), lambda x, w: rms_norm(x, [100], w, 1e-5), hidden, weight[0, 9]
    )


@both_dtypes
def test_apply_rotary(dtype):
    fused.assert_rotates_plainly(fused_ops, CPU, dtype)


@both_dtypes
def test_log_probabilities_their_gradient_and_the_tokens_drawn(dtype):
    fused.assert_softmax_is_plain(CPU, dtype)
