"""Tests of each implementation of attention on a CPU, for the update and for sampling, against one in float64."""

import platform
import shutil

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import attention, outliers, runs

from aapo.kernels.attention import tiled
from aapo.kernels.attention.types import AttentionParams, AttentionShape
from aapo.sampling.native import paged_kernels

CPU = torch.device("cpu")
HAS_KERNEL = platform.system() == "Linux" and bool(shutil.which("gcc"))
# For each prompt, this draws its length and those of its completions.
LENGTHS = st.lists(st.tuples(st.integers(1, 19), st.lists(st.integers(1, 19), max_size=3)), min_size=1, max_size=3)
PARAMS = [
    AttentionParams(0.3),
    AttentionParams(0.3, window=5),
    AttentionParams(0.3, softcap=1.5),
    AttentionParams(0.3, 11, sinks_H=torch.arange(4.0)),
]


@pytest.mark.parametrize("params", PARAMS, ids=["ordinary", "window", "softcap", "sinks"])
@settings(max_examples=20)
@example(lengths=[(19, [3, 12]), (11, []), (14, [9])], max_scores=2000)  # The prompts share a prefix of 10.
@given(lengths=LENGTHS, max_scores=st.sampled_from([1, 2000, 1 << 20]))
def test_packed_attention_matches_float64(params, lengths, max_scores):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiled, "_TILE_SIZE", 8)
        patch.setattr(tiled, "_MAX_SCORES_ON_CPU", max_scores)
        attention.assert_packs_plainly(lengths, params, CPU)


@pytest.mark.skipif(not HAS_KERNEL, reason="the kernel needs Linux and gcc")
@pytest.mark.parametrize(
    ("heads", "size", "dtype"),
    [
        ((9, 3), 64, torch.bfloat16),
        ((9, 3), 64, torch.float32),
        ((2, 2), 80, torch.float32),
        ((7, 1), 32, torch.float32),
    ],
)
@settings(max_examples=12)
@example(lengths=[(70, [90, 1, 45]), (41, []), (66, [80])], window=None, threads=2)
@example(lengths=[(70, [90, 1, 45]), (41, []), (66, [80])], window=37, threads=5)
@given(lengths=LENGTHS, window=st.sampled_from([None, 1, 5]), threads=st.integers(1, 4))
def test_the_c_flash_kernel_matches_float64(heads, size, dtype, lengths, window, threads):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "get_num_threads", lambda: threads)
        attention.assert_packs_plainly(lengths, AttentionParams(size**-0.5, window), CPU, dtype, True, heads, size)


@pytest.mark.parametrize("path", ["kernel", "torch"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("queries", "keys", "size"), [(9, 3, 64), (2, 2, 80), (6, 1, 128)])
@pytest.mark.parametrize("window", [None, 6])
def test_decoding_attention_matches_float64(path, dtype, queries, keys, size, window, monkeypatch):
    if path == "torch":
        monkeypatch.setenv("AAPO_WITHOUT", "paged-attention")
    elif not HAS_KERNEL:
        pytest.skip("the kernel needs Linux and gcc")
    shape = AttentionShape(queries, keys, size, size, 0.2, window, is_softmax=True)
    attention.assert_decodes_plainly(shape, shape.test_params, CPU, dtype, has_kernel=path == "kernel")


@pytest.mark.parametrize("params", PARAMS[2:], ids=["softcap", "sinks"])
def test_decoding_with_a_soft_cap_or_sinks_matches_float64(params):
    shape = AttentionShape(4, 2, 16, 8, 0.3, params.window, is_softmax=False)
    attention.assert_decodes_plainly(shape, params, CPU, torch.float32, has_kernel=False)


def test_decoding_works_without_a_compiler(monkeypatch, capsys):
    monkeypatch.setenv("PATH", "")
    shape = AttentionShape(1, 1, 16, 16, 0.2, None, is_softmax=True)
    attention.assert_decodes_plainly(shape, shape.test_params, CPU, torch.float32, has_kernel=False)
    assert not capsys.readouterr().err


def test_a_wrong_kernel_is_rejected_with_a_notice(monkeypatch, capsys):
    monkeypatch.setattr(paged_kernels, "make_cpu_kernel", lambda *_: lambda rows, layer, query, *_: query)
    shape = AttentionShape(2, 1, 16, 16, 0.2, None, is_softmax=True)
    assert not paged_kernels.choose_paged_kernels({0: shape}, CPU, torch.float32).layers
    assert "differs from the plain calculation" in capsys.readouterr().err


@pytest.mark.parametrize("without", ["", "paged-attention,flash-attention", "packing"])
@pytest.mark.parametrize("kind", outliers.KINDS)
def test_sampler_and_trainer_agree_in_bfloat16_despite_outliers(kind, without, train, tmp_path, monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", without)
    run = train(
        model=outliers.make_model(tmp_path / "model", kind),
        dtype="bfloat16",
        max_completion_length=48,
        prompts_per_step=2,
    )
    assert runs.metrics(run)[0]["logprob_gap"] < 0.03


@pytest.mark.parametrize("without", ["", "paged-attention"])
def test_sampler_and_trainer_agree_in_bfloat16_at_long_positions(without, tmp_path, monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", without)
    assert outliers.gap_after_a_long_prompt(tmp_path, "cpu") < 0.03
