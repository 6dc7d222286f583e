"""Runs the Triton kernels in Triton's interpreter, on the CPU. `make test-gpu` makes the same checks on a GPU.

The interpreter has no bfloat16.
"""

import pytest
import torch
from support import attention, fused

from aapo.kernels.attention.types import AttentionShape
from aapo.sampling.native import paged_kernels

fused_ops = pytest.importorskip("aapo.kernels.gpu.fused_ops")
paged_attention = pytest.importorskip("aapo.kernels.gpu.paged_attention")
CPU = torch.device("cpu")
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float16])


@both_dtypes
def test_rotary_positions(dtype):
    fused.assert_rotates_plainly(fused_ops, CPU, dtype, tokens=5)


@both_dtypes
def test_log_probabilities_their_gradient_and_the_tokens_drawn(dtype, monkeypatch):
    monkeypatch.setattr(fused_ops, "supports", lambda _: True)
    for module in ("aapo.models.forward.softmax", "aapo.sampling.draw"):
        monkeypatch.setattr(f"{module}.fused_ops", lambda _: fused_ops)
    fused.assert_softmax_is_plain(CPU, dtype, rows=6, vocabulary=5000)


@pytest.mark.parametrize(
    ("queries", "keys", "size", "window", "splits"), [(6, 2, 16, None, 1), (2, 2, 24, 6, 2), (20, 1, 8, None, 32)]
)
def test_paged_attention(queries, keys, size, window, splits, monkeypatch):
    monkeypatch.setattr(paged_attention, "_MAX_SPLITS", splits)
    monkeypatch.setattr(paged_kernels.paged_attention, "PAGE_SIZE", paged_attention.PAGE_SIZE)
    monkeypatch.setattr(paged_kernels.paged_attention, "CpuPagedAttention", lambda *_: paged_attention.attend)
    shape = AttentionShape(queries, keys, size, size, 0.25, window, is_softmax=True)
    attention.assert_decodes_plainly(shape, shape.test_params, CPU, torch.float16, has_kernel=True)
