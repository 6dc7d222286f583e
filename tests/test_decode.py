"""Attention while sampling: the C kernel and the torch path, each against attention written out in float64."""

import platform
import shutil

import pytest
import torch

from aapo.models.attention import Scoring
from aapo.sampling import cpu_decode, kv_cache

PROMPTS, SLOTS = [3, 11, 1], [1, 0, 1, 2, 1]


def assert_attends_plainly(dtype, heads, repeats, size, window):
    torch.manual_seed(0)
    cache = kv_cache.KVCache(kv_cache.CacheShape(len(PROMPTS), max(PROMPTS), len(SLOTS) + 2, 9))
    prompts = [torch.randn(2, length, heads, size).to(dtype) for length in PROMPTS]
    for slot, (keys, values) in enumerate(prompts):
        cache.store_prompt(0, slot, keys, values)
    pasts = [prompts[slot] for slot in SLOTS]
    layout = kv_cache.Decode(cache, SLOTS, [PROMPTS[slot] for slot in SLOTS], [0] * len(SLOTS), torch.device("cpu"))
    for _ in range(9):
        query = torch.randn(len(SLOTS), size, heads * repeats).to(dtype).mT  # not contiguous
        new = torch.randn(2, len(SLOTS), heads, size).to(dtype)
        layout.advance()
        output = layout.attend(0, query, *new, Scoring(0.2, window, None))
        for row in range(len(SLOTS)):
            pasts[row] = torch.cat([pasts[row], new[:, row, None]], 1)
            keys, values = pasts[row][:, -(window or 99) :].double().repeat_interleave(repeats, 2)
            weights = (torch.einsum("hd,thd->ht", query[row].double(), keys) * 0.2).softmax(-1)
            expected, tolerance = torch.einsum("ht,thd->hd", weights, values), 5 * torch.finfo(dtype).resolution
            torch.testing.assert_close(output[row].double(), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("path", ["kernel", "torch"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("heads", "repeats", "size"), [(3, 3, 64), (2, 1, 80), (1, 6, 128)])
@pytest.mark.parametrize("window", [None, 6])
def test_both_paths_equal_plain_attention(path, dtype, heads, repeats, size, window, monkeypatch):
    if path == "torch":
        monkeypatch.setattr(kv_cache, "find_kernel", lambda *_: None)
    elif platform.system() == "Linux" and shutil.which("gcc"):
        monkeypatch.delattr(kv_cache.Decode, "_by_prompt")  # so that the torch path cannot stand in
    else:
        pytest.skip("the kernel needs Linux and gcc")
    assert_attends_plainly(dtype, heads, repeats, size, window)


def test_no_compiler_is_needed(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(cpu_decode, "_build", cpu_decode._build.__wrapped__)
    assert cpu_decode.find_kernel(*torch.zeros(3, 1, 1, 16)) is None
    assert_attends_plainly(torch.float32, 1, 1, 16, None)
