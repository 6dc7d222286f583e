"""Tests of recording a decoding step on a CPU and replaying it."""

import shutil
import sys

import pytest
import torch
from support.sampling import ENDS, sampler_of

from aapo.sampling.native.cpu_graphs import CpuGraph
from aapo.sampling.types import SamplingParams, SamplingRequest, sample

pytestmark = pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs Linux and gcc")


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize("kind", ["qwen3", "mistral"])
def test_replayed_steps_sample_the_same_tokens_as_eager_steps(kind, dtype, model_folder, monkeypatch):
    requests = [SamplingRequest(range(6, 6 + size), range(size, size + 4), 70 + size) for size in (3, 30, 9)]
    replays = []
    replay = CpuGraph.replay

    def counting_replay(graph):
        replays.append(1)
        return replay(graph)

    monkeypatch.setattr(CpuGraph, "replay", counting_replay)
    results = []
    for without in ("", "graphs"):
        monkeypatch.setenv("AAPO_WITHOUT", without)
        sampler = sampler_of(model_folder(kind), dtype=dtype, sampling_batch_size=8)
        results.append(
            [one for group in sample(sampler, requests, SamplingParams(1.0, 1.0, 0, ENDS[:1])) for one in group]
        )
    assert len(replays) > 30
    for replayed, plain in zip(*results, strict=True):
        assert replayed.ids == plain.ids and replayed.logprobs == pytest.approx(plain.logprobs, abs=1e-4)


@pytest.mark.parametrize("read_values", [bool, torch.Tensor.tolist, torch.nonzero])
def test_code_that_reads_tensor_values_cannot_be_recorded(read_values):
    graph = CpuGraph()
    graph.record(lambda: read_values(torch.ones(1)))
    assert "depends on values" in graph.failure_reason
