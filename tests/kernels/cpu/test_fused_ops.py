"""The CPU's fused kernels and its replayed steps, against the plain calculation."""

import pickle
import shutil
import sys

import pytest
import torch
from support import runs, tiny
from support.sampling import ENDS, RANDOM, sampler_of
from torch.nn.functional import rms_norm, silu
from transformers.models.llama.modeling_llama import apply_rotary_pos_emb

from aapo.devices.precision import add_widened_
from aapo.kernels.cpu import fused_ops
from aapo.models.forward.softmax import LogitRule
from aapo.models.fusion import gated_mlp
from aapo.models.probe.fast_path import enable_fast_paths, original_attention
from aapo.sampling.draw import draw, draw_from_raw, uniforms
from aapo.sampling.native.cpu_graphs import CpuGraph
from aapo.sampling.types import SamplingParams, SamplingRequest, sample

pytestmark = pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs Linux and gcc")
both_types = pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])


@pytest.fixture(autouse=True)
def several_threads():
    usual = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(usual)


def assert_like_float64(ours, plain, *inputs):
    """With a gradient and without, which take different ways in."""
    narrow, wide = ([one.to(dtype).requires_grad_() for one in inputs] for dtype in (inputs[0].dtype, torch.float64))
    outputs, tolerance = (ours(*narrow), plain(*wide)), max(1e-5, torch.finfo(inputs[0].dtype).eps)
    with torch.no_grad():
        assert torch.equal(ours(*inputs), outputs[0])
    pull = torch.randn(outputs[0].shape).to(inputs[0].dtype)
    gradients = torch.autograd.grad(outputs[0], narrow, pull), torch.autograd.grad(outputs[1], wide, pull.double())
    for mine, exact in [outputs, *zip(*gradients, strict=True)]:
        torch.testing.assert_close(mine.double(), exact, rtol=tolerance, atol=1e-5 * exact.abs().max().item())


def parts_of_one_product(dtype, *sizes):
    """As a joined projection gives them, with enough rows for several threads, and with outliers."""
    torch.manual_seed(0)
    joined = 3 * torch.randn(1, 333, sum(sizes))
    joined[0, :2, 5] = torch.tensor([3000, -3000])
    return [part.detach() for part in joined.to(dtype).split(sizes, -1)]


@both_types
def test_the_norm(dtype):
    hidden, weight = parts_of_one_product(dtype, 100, 100)
    ours, plain = (lambda x, w: fused_ops.rms_norm(x, w, 1e-5)), lambda x, w: rms_norm(x, [100], w, 1e-5)
    assert_like_float64(ours, plain, hidden, weight[0, 9])


@both_types
def test_the_gate(dtype):
    assert_like_float64(fused_ops.gated, lambda gate, up: silu(gate) * up, *parts_of_one_product(dtype, 77, 77))


@both_types
@pytest.mark.parametrize("is_copied", [False, True])
def test_the_rotation(dtype, is_copied):
    query, cos, sin = parts_of_one_product(dtype, 120, 40, 40)
    query = query.unflatten(-1, (3, 40)).transpose(1, 2)
    assert_like_float64(
        lambda one: fused_ops.rotated(one, cos, sin),
        lambda one: apply_rotary_pos_emb(one, one, cos.double(), sin.double())[0],
        query.contiguous() if is_copied else query,
    )


@both_types
def test_log_probabilities_and_their_gradient(dtype):
    torch.manual_seed(0)
    raw, targets, pull = (9 * torch.randn(40, 1000)).to(dtype), torch.randint(1000, (40, 1)), torch.randn(40, 1)
    wide = raw.double().requires_grad_()
    plain = (wide * 0.5 / 0.7).log_softmax(-1).gather(-1, targets)
    ours = LogitRule(0.5, has_kernel=True).softmax_(raw, targets, 0.7)
    torch.testing.assert_close(ours.logprobs_R, plain[:, 0].float())
    torch.testing.assert_close(ours.gradient_(pull), torch.autograd.grad(plain, wide, pull.double())[0].to(dtype))


@both_types
@pytest.mark.parametrize("vocabulary", [50, 256, 1000])
def test_drawing_from_raw_logits_picks_the_same_tokens(dtype, vocabulary):
    torch.manual_seed(0)
    raw, numbers = (3 * torch.randn(2000, vocabulary)).to(dtype), uniforms(0, 2000)
    raw[:, 7] = -torch.inf
    numbers[:2] = torch.tensor([[0], [1 - 2**-24]])
    ours, plain = draw_from_raw(raw, 1.25, numbers), draw(raw.float() * 1.25, numbers, RANDOM)
    torch.testing.assert_close(*([one[2:] for one in pair] for pair in (ours, plain)))
    assert ours[1].isfinite().all()


def test_a_tiny_temperature_is_greedy():
    raw = 5 * torch.randn(500, 1000, generator=torch.Generator().manual_seed(0))
    tokens, logprobs = draw_from_raw(raw, 1e10, uniforms(0, 500))
    assert torch.equal(tokens, raw.argmax(-1)) and not logprobs.any()


def test_a_fused_model_can_be_pickled_and_hooked(model_folder):
    capabilities = enable_fast_paths(model := tiny.load_plainly(model_folder()))
    copy, seen, tokens = pickle.loads(pickle.dumps(model)), [], torch.arange(6, 12)[None]
    copy.model.layers[0].mlp.act_fn.register_forward_hook(lambda *_: seen.append(1))
    with original_attention(copy, capabilities):
        torch.testing.assert_close(copy(tokens).logits, tiny.load_plainly(model_folder())(tokens).logits)
    assert seen


def test_logits_that_are_not_finite_show():
    raw = torch.tensor([[0, torch.nan, 1], [0, torch.inf, 1]])
    assert draw_from_raw(raw, 1.0, uniforms(0, 2))[1].isnan().all()


def test_every_part_is_used_on_a_llama_and_one_that_differs_gives_way(model_folder, monkeypatch, capsys):
    def unused():
        capabilities = enable_fast_paths(tiny.load_plainly(model_folder()))
        return {outcome.part for outcome in capabilities.self_tests if not outcome}

    assert unused() == {"flash-attention"}
    monkeypatch.setattr(gated_mlp.fused_ops, "gated", torch.mul)
    assert unused() == {"flash-attention", "fused-gate"} and "gate is not fused" in capsys.readouterr().err


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize("kind", ["qwen3", "mistral"])
def test_replayed_steps_draw_what_plain_steps_draw(kind, dtype, model_folder, monkeypatch):
    requests = [SamplingRequest(range(6, 6 + size), range(size, size + 4), 70 + size) for size in (3, 30, 9)]
    replays, replay = [], CpuGraph.replay
    monkeypatch.setattr(CpuGraph, "replay", lambda tape: replays.append(1) or replay(tape))
    results = []
    for without in ("", "graphs"):
        monkeypatch.setenv("AAPO_WITHOUT", without)
        sampler = sampler_of(model_folder(kind), dtype=dtype, sampling_batch_size=8)
        results.append(
            [one for group in sample(sampler, requests, SamplingParams(1.0, 1.0, 0, ENDS[:1])) for one in group]
        )
    assert len(replays) > 30
    for ours, plain in zip(*results, strict=True):
        assert ours.ids == plain.ids and ours.logprobs == pytest.approx(plain.logprobs, abs=1e-4)


@pytest.mark.parametrize("peek", [bool, torch.Tensor.tolist, torch.nonzero])
def test_code_that_looks_at_values_gets_no_tape(peek):
    (tape := CpuGraph()).record(lambda: peek(torch.ones(1)))
    assert "depends on values" in tape.obstacle


def test_a_run_without_a_compiler_has_the_same_gradient(train, monkeypatch, capsys):
    fused = train("fused")
    monkeypatch.setenv("PATH", "")
    runs.assert_same_gradient(runs.first_gradient(fused), runs.first_gradient(train("plain")))
    assert "slower" not in capsys.readouterr().err


@pytest.mark.parametrize("shape", [(5,), (3000, 700), (3_000_001,)])
def test_a_gradient_added_in_pieces_is_the_plain_sum(shape):
    total, part = torch.randn(shape), torch.randn(shape).bfloat16()
    assert torch.equal(total + part, add_widened_(total, part))
