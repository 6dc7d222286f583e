"""The KV cache grows with the tokens that are sampled, and sequences are preempted when it is full."""

import pytest
from support.sampling import ENDS, RANDOM, assert_samples_plainly, sampler_of

from aapo.sampling.native import sampler as native_sampler
from aapo.sampling.native.kv_cache import KVCache
from aapo.sampling.types import SamplingParams, SamplingRequest, sample

BLOCK_SIZE = 32
BLOCK_BYTES = BLOCK_SIZE * 2 * 2 * 2 * 8 * 4  # The factors are layers, keys and values, heads, head size and float32.


@pytest.fixture
def cache_sizes(monkeypatch):
    """Each number of blocks to which a cache has grown."""
    sizes = []
    grow = KVCache.grow
    monkeypatch.setattr(KVCache, "grow", lambda cache, num_blocks: sizes.append(num_blocks) or grow(cache, num_blocks))
    return sizes


def test_a_high_token_limit_takes_no_memory_and_keeps_no_sequence_waiting(model_folder, cache_sizes, monkeypatch):
    monkeypatch.setattr(native_sampler, "cache_budget", lambda _: 1100 * BLOCK_BYTES)  # One full sequence fits.
    sampler = sampler_of(model_folder(max_position_embeddings=40_000))
    fed = []
    sampler.model.get_input_embeddings().register_forward_pre_hook(lambda _, inputs: fed.append(inputs[0].numel()))
    cache_sizes.clear()
    groups = sample(sampler, [SamplingRequest([7, 8, 9], range(8 * at, 8 * at + 8), 32_768) for at in range(8)], RANDOM)
    assert all(one.finished for group in groups for one in group) and fed[1] > 50
    assert max(cache_sizes) <= 1.5 * (1 + sum(len(one.ids) // BLOCK_SIZE + 2 for group in groups for one in group))


@pytest.mark.parametrize(("num_blocks", "end_ids"), [(1, ()), (6, ()), (9, ENDS[:1])])
def test_preempted_sequences_draw_the_same_tokens(num_blocks, end_ids, model_folder, cache_sizes, monkeypatch):
    monkeypatch.setattr(native_sampler, "cache_budget", lambda _: num_blocks * BLOCK_BYTES)
    sampler = sampler_of(model_folder())
    cache_sizes.clear()
    requests = [SamplingRequest(range(6, 6 + size), range(size, size + 3), 96 - size) for size in (35, 2)]
    groups = assert_samples_plainly(sampler, model_folder(), requests, SamplingParams(1.0, 1.0, 0, end_ids))
    blocks_to_hold_all = sum(len(one.ids) // BLOCK_SIZE + 1 for group in groups for one in group)
    assert max(cache_sizes) == max(num_blocks, 4) < blocks_to_hold_all
