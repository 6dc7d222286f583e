"""The sampler's cache grows with the tokens drawn, and rows wait when it is full."""

import pytest
from support.sampling import ENDS, RANDOM, assert_samples_plainly, sampler_of

from aapo.sampling.native import kv_cache
from aapo.sampling.native import sampler as builtin
from aapo.sampling.types import SamplingParams, SamplingRequest, sample

PAGE_BYTES = 32 * 2 * 2 * 2 * 8 * 4  # tokens, layers, keys and values, heads, their size, and float32


@pytest.fixture
def sizes(monkeypatch):
    """The pages that the cache has had."""
    found, grow = [], kv_cache.KVCache.grow
    monkeypatch.setattr(kv_cache.KVCache, "grow", lambda cache, pages: (found.append(pages), grow(cache, pages)))
    return found


def test_a_high_limit_takes_no_memory_and_keeps_no_row_out(model_folder, sizes, monkeypatch):
    monkeypatch.setattr(builtin, "cache_budget", lambda _: 1100 * PAGE_BYTES)  # one row at its limit
    sampler, fed = sampler_of(model_folder(max_position_embeddings=40_000)), []
    sampler.model.get_input_embeddings().register_forward_pre_hook(lambda _, inputs: fed.append(inputs[0].numel()))
    sizes.clear()
    groups = sample(sampler, [SamplingRequest([7, 8, 9], range(8 * at, 8 * at + 8), 32_768) for at in range(8)], RANDOM)
    assert all(one.finished for group in groups for one in group) and fed[1] > 50
    assert max(sizes) <= 1.5 * (1 + sum(len(one.ids) // 32 + 2 for group in groups for one in group))


@pytest.mark.parametrize("pages", [1, 6, 9])
def test_rows_that_wait_for_memory_draw_the_same_tokens(pages, model_folder, sizes, monkeypatch):
    monkeypatch.setattr(builtin, "cache_budget", lambda _: pages * PAGE_BYTES)
    sampler = sampler_of(model_folder())
    sizes.clear()
    requests = [SamplingRequest(range(6, 6 + size), range(size, size + 3), 96 - size) for size in (35, 2)]
    groups = assert_samples_plainly(sampler, model_folder(), requests, SamplingParams(1.0, 1.0, 0, ENDS[: pages == 9]))
    assert max(sizes) == max(pages, 4) < sum(len(one.ids) // 32 + 1 for group in groups for one in group)
