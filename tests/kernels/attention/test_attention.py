"""Attention on a CPU, in the update and in sampling, by each path, against attention written out in float64."""

import platform
import shutil

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import attention, outliers, runs

from aapo.kernels.attention import tiled
from aapo.kernels.attention.interface import AttentionParams, AttentionShape
from aapo.sampling.native import paged_kernels

CPU = torch.device("cpu")
HAS_KERNEL = platform.system() == "Linux" and bool(shutil.which("gcc"))
SHAPES = st.lists(st.tuples(st.integers(1, 19), st.lists(st.integers(1, 19), max_size=3)), min_size=1, max_size=3)
SCORINGS = [
    AttentionParams(0.3),
    AttentionParams(0.3, window=5),
    AttentionParams(0.3, softcap=1.5),
    AttentionParams(0.3, 11, sinks_H=torch.arange(4.0)),
]


@pytest.mark.parametrize("scoring", SCORINGS, ids=["ordinary", "window", "softcap", "sinks"])
@settings(max_examples=20)
@example(shapes=[(19, [3, 12]), (11, []), (14, [9])], budget=2000)  # the prompts share a stem of 10
@given(shapes=SHAPES, budget=st.sampled_from([1, 2000, 1 << 20]))
def test_a_packed_row_attends_plainly(scoring, shapes, budget):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiled, "TILE", 8)
        patch.setattr(tiled, "_CPU_SCORES", budget)
        attention.assert_packs_plainly(shapes, scoring, CPU)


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
@example(shapes=[(70, [90, 1, 45]), (41, []), (66, [80])], window=None, threads=2)
@example(shapes=[(70, [90, 1, 45]), (41, []), (66, [80])], window=37, threads=5)
@given(shapes=SHAPES, window=st.sampled_from([None, 1, 5]), threads=st.integers(1, 4))
def test_the_c_kernel_attends_plainly_in_a_packed_row(heads, size, dtype, shapes, window, threads):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "get_num_threads", lambda: threads)
        attention.assert_packs_plainly(shapes, AttentionParams(size**-0.5, window), CPU, dtype, True, heads, size)


@pytest.mark.parametrize("path", ["kernel", "torch"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("queries", "keys", "size"), [(9, 3, 64), (2, 2, 80), (6, 1, 128)])
@pytest.mark.parametrize("window", [None, 6])
def test_a_new_token_attends_plainly(path, dtype, queries, keys, size, window, monkeypatch):
    if path == "torch":
        monkeypatch.setenv("AAPO_WITHOUT", "paged-attention")
    elif not HAS_KERNEL:
        pytest.skip("the kernel needs Linux and gcc")
    heads = AttentionShape(queries, keys, size, size, 0.2, window, is_softmax=True)
    attention.assert_decodes_plainly(heads, heads.scoring, CPU, dtype, has_kernel=path == "kernel")


@pytest.mark.parametrize("scoring", SCORINGS[2:], ids=["softcap", "sinks"])
def test_a_new_token_attends_plainly_where_no_kernel_serves(scoring):
    heads = AttentionShape(4, 2, 16, 8, 0.3, scoring.window, is_softmax=False)
    attention.assert_decodes_plainly(heads, scoring, CPU, torch.float32, has_kernel=False)


def test_no_compiler_is_needed(monkeypatch, capsys):
    monkeypatch.setenv("PATH", "")
    heads = AttentionShape(1, 1, 16, 16, 0.2, None, is_softmax=True)
    attention.assert_decodes_plainly(heads, heads.scoring, CPU, torch.float32, has_kernel=False)
    assert not capsys.readouterr().err


def test_a_kernel_that_differs_gives_way_with_a_notice(monkeypatch, capsys):
    monkeypatch.setattr(paged_kernels, "cpu_kernel", lambda *_: lambda rows, layer, query, *_: query)
    assert not paged_kernels.choose_kernels(
        {0: AttentionShape(2, 1, 16, 16, 0.2, None, True)}, CPU, torch.float32
    ).layers
    assert "differs from the plain calculation" in capsys.readouterr().err


@pytest.mark.parametrize("without", ["", "paged-attention,flash-attention", "packing"])
@pytest.mark.parametrize("kind", outliers.KINDS)
def test_sampler_and_trainer_agree_in_bfloat16_despite_outliers(kind, without, train, tmp_path, monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", without)
    run = train(model=outliers.make_model(tmp_path / "model", kind), dtype="bfloat16", max_completion_length=48)
    assert runs.metrics(run)[0]["logprob_gap"] < 0.03


@pytest.mark.parametrize("without", ["", "paged-attention"])
def test_sampler_and_trainer_agree_in_bfloat16_at_long_positions(without, tmp_path, monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", without)
    assert outliers.gap_after_a_long_prompt(tmp_path, "cpu") < 0.03
