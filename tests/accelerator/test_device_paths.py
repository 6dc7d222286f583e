"""Tests that the paths for GPUs equal the plain ones, launch few operations, and fall back if they fail."""

import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from types import SimpleNamespace

import pytest
import torch
from support import attention, cuda_kernels, outliers, paper, runs, simulated, tiny
from support.sampling import REQUESTS, assert_samples_plainly, sampler_of
from support.simulated import DEVICE, Tally
from transformers.integrations.hub_kernels import use_kernel_func_from_hub_with_fallback
from transformers.models.lfm2 import modeling_lfm2

from aapo.devices import profiles
from aapo.kernels.attention.types import AttentionParams, AttentionShape
from aapo.models.forward.logprobs import completion_loss
from aapo.models.forward.packed import PromptGroup
from aapo.models.fusion import rms_norm
from aapo.sampling.native import sampler as builtin
from aapo.sampling.native.cuda_graphs import CudaGraphPool
from aapo.sampling.native.kv_cache import KVCache
from aapo.sampling.native.model_runner import ModelRunner
from aapo.sampling.types import SamplingParams, SamplingRequest, sample

ENDLESS = SamplingParams(1.0, 1.0, 0, ())
# Each pair is the length of a prompt, and the lengths of its completions.
LENGTHS = [(9, [5, 1, 12]), (140, [3, 130]), (1, [])]


@pytest.mark.parametrize("window", [None, 6])
def test_flash_attention_equals_plain_attention(window):
    attention.assert_packs_plainly(LENGTHS, AttentionParams(0.3, window), DEVICE, torch.bfloat16, flash=True)


@pytest.mark.parametrize("window", [None, 6])
def test_attention_without_flash_equals_plain_attention(window, either_device):
    attention.assert_packs_plainly(LENGTHS, AttentionParams(0.3, window), DEVICE)
    shape = AttentionShape(6, 2, 16, 16, 0.25, window, is_softmax=True)
    attention.assert_decodes_plainly(shape, shape.test_params, DEVICE, torch.float32, has_kernel=False)


@pytest.mark.parametrize("rows", [64, 7])
def test_replayed_steps_draw_the_plain_tokens(rows, model_folder):
    sampler = sampler_of(model_folder(), device="auto", sampling_batch_size=rows)
    with Tally() as tally:
        assert_samples_plainly(
            sampler, model_folder(), [*REQUESTS, SamplingRequest([9, 8], [1], 70)], SamplingParams(1.0, 0.9, 0, ())
        )
    assert tally.replays > 30 and len(simulated.backend.pools) == 1


def test_rows_wait_for_memory_on_a_device(either_device, model_folder, monkeypatch):
    monkeypatch.setattr(builtin, "cache_budget", lambda _: 6 * 8192)
    sampler = sampler_of(model_folder(), device="auto")
    assert_samples_plainly(sampler, model_folder(), [SamplingRequest(range(6, 36), range(4), 40)], ENDLESS)


@pytest.mark.parametrize("without", ["", "flash-attention"])
@pytest.mark.parametrize("kind", outliers.KINDS)
def test_sampler_and_trainer_agree_in_bfloat16_despite_outliers(kind, without, train, tmp_path, monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", without)
    run = train(model=outliers.make_model(tmp_path / "model", kind), dtype="bfloat16", max_completion_length=33)
    assert runs.metrics(run)[0]["logprob_gap"] < 0.03


def test_sampler_and_trainer_agree_in_bfloat16_at_long_positions(either_device, tmp_path):
    assert outliers.gap_after_a_long_prompt(tmp_path, "auto") < 0.03


def cost_of_16_steps(generate):
    """Return the operations and the waits that 16 more tokens add to `generate(tokens)`."""
    with Tally() as short:
        generate(17)
    with Tally() as long:
        generate(33)
    return long.operations.total() - short.operations.total(), long.waits.total() - short.waits.total()


@pytest.fixture(scope="module")
def generate_operations(model_folder):
    """Return the operations that transformers' `generate` needs for 16 steps."""
    folder = model_folder(num_hidden_layers=4)
    model = tiny.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.bfloat16).to(DEVICE)
    prompts = torch.tensor([[7, 8, 9]] * 4).to(DEVICE)
    options = {"eos_token_id": None, "do_sample": True, "top_k": 0}
    return cost_of_16_steps(lambda tokens: model.generate(prompts, max_new_tokens=tokens, **options))[0]


def test_a_step_has_fewer_operations_than_transformers_generate_and_seldom_waits(
    generate_operations, model_folder, monkeypatch
):
    monkeypatch.setenv("AAPO_WITHOUT", "graphs")
    sampler = sampler_of(model_folder(num_hidden_layers=4), device="auto", dtype="bfloat16")
    operations, waits = cost_of_16_steps(
        lambda tokens: sample(sampler, [SamplingRequest([7, 8, 9], range(4), tokens)], ENDLESS)
    )
    assert operations < generate_operations and waits <= 5


def tally_update(sampler, groups, samples, length=9):
    """Run a forward and a backward pass on made-up prompt groups, and return the tally of the device's operations."""
    completions = [[7] * (length + index % 3) for index in range(samples)]
    batch = [PromptGroup(range(6, 12 + index), completions) for index in range(groups)]
    model = sampler.model.requires_grad_()
    with Tally() as tally:
        completion_loss(model, sampler.capabilities, batch, 1.0, lambda logprobs, _: logprobs.sum()).backward()
    return tally


@pytest.mark.parametrize(("without", "calls"), [("", 1), ("flash-attention", 2)])
def test_a_micro_batch_has_the_same_operations_for_any_number_of_samples(without, calls, model_folder, monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", without)
    few, many = (
        tally_update(sampler_of(model_folder(), device="auto", dtype="bfloat16"), size, size) for size in (2, 8)
    )
    assert few.attention_calls == many.attention_calls == calls * tiny.SHAPE["num_hidden_layers"]
    assert few.operations == many.operations


def test_a_macs_attention_memory_is_bounded(model_folder, monkeypatch):
    monkeypatch.setitem(
        profiles.PROFILES, "sim", profiles.DeviceProfile(64, 8, chunk_elements=1 << 19, compiles_each_shape=True)
    )
    sampler = sampler_of(model_folder("gemma2", layer_types=None), device="auto")  # A soft cap needs explicit scores.
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x.numel()) or x, lambda x: x):
        tally = tally_update(sampler, groups=1, samples=2, length=1000)
    assert tally.largest <= 1 << 20 < 4 * 1000**2 and max(kept) < 1 << 18


def test_a_mac_compiles_few_shapes_and_clears_them_on_release(like_a_mac, model_folder):
    sampler = sampler_of(model_folder(num_hidden_layers=1), device="auto")
    shapes = [tally_update(sampler, 2, 2, length).shapes for length in range(62, 74)]
    assert len(set(map(frozenset, shapes))) <= 4

    with Tally() as tally:
        sample(sampler, [SamplingRequest([7], range(2), 250)], ENDLESS)
    assert len({shape for shape in tally.shapes if "attention" in shape[0]}) <= 8
    before = simulated.backend.emptied
    sampler.release()
    assert simulated.backend.emptied > before


def unavailable(*_, **__):
    raise RuntimeError("no kernel image is available")


def top_left_mask(query, key, scale, left, right):
    """Return attention weights that wrongly align the queries with the first keys, and not the last."""
    scores = torch.einsum("qhd,khd->hqk", query, key) * scale
    return scores.masked_fill(torch.ones(len(query), len(key)).triu(1).bool(), -torch.inf).softmax(-1)


def scores_in_bfloat16(query, key, scale, left, right, correct_weights=cuda_kernels._weights):
    """Return attention weights under the right mask, but from scores that are rounded to bfloat16."""
    rounded = (torch.einsum("qhd,khd->hqk", query, key) * scale).bfloat16().float()
    return rounded.masked_fill(correct_weights(query * 0, key, scale, left, right) == 0, -torch.inf).softmax(-1)


@pytest.mark.parametrize(
    ("owner", "name", "fault", "notices"),
    [
        (cuda_kernels, "flash_forward", unavailable, ["done in tiles"]),
        (cuda_kernels, "_weights", top_left_mask, ["done in tiles"]),
        (cuda_kernels, "_weights", scores_in_bfloat16, ["done in tiles"]),
        (simulated.Graph, "capture_begin", unavailable, ["launches each operation"]),
        (simulated.Graph, "replay", lambda _: None, ["launches each operation"]),
        (rms_norm, "rms_norm", lambda x, *rest: torch.rms_norm(x, *rest) * (1 if x.is_cpu else 2), ["not fused"]),
    ],
    ids=["no flash", "wrong mask", "coarse scores", "no graphs", "dead graphs", "wrong norm"],
)
def test_a_path_that_fails_or_differs_falls_back_with_a_notice(
    owner, name, fault, notices, train, small, monkeypatch, capsys
):
    monkeypatch.setattr(owner, name, fault)
    run = train(dtype="bfloat16", max_completion_length=6)
    stderr = capsys.readouterr().err
    assert all(words in stderr for words in notices) and stderr.count("correct but slower") == len(notices)
    _, gradient = paper.loss_and_gradient(tiny.load_plainly(small["model"]), runs.groups(run))
    runs.assert_same_gradient(runs.first_gradient(run), gradient, tolerance=0.1)
    assert runs.metrics(run)[0]["logprob_gap"] < 0.03


def test_a_device_whose_own_attention_is_wrong_takes_the_plain_path(like_a_mac, train, small, monkeypatch, capsys):
    def without_its_mask(query, key, value, mask, scale):
        return torch.nn.functional.scaled_dot_product_attention(
            query, key, value, mask if query.is_cpu else None, scale=scale
        )

    monkeypatch.setattr("aapo.kernels.attention.masked.scaled_dot_product_attention", without_its_mask)
    run = train(max_completion_length=4)
    assert "attention on sim differs" in capsys.readouterr().err
    _, gradient = paper.loss_and_gradient(tiny.load_plainly(small["model"]), runs.groups(run))
    runs.assert_same_gradient(runs.first_gradient(run), gradient)


def test_a_model_that_waits_for_the_device_is_never_captured(model_folder, monkeypatch, capsys):
    monkeypatch.setattr(simulated.Graph, "capture_begin", lambda *_, **__: pytest.fail("it was captured"))
    folder = tiny.make_model("model", rope_parameters={"rope_type": "dynamic", "factor": 2.0, "rope_theta": 1e4})
    assert_samples_plainly(sampler_of(folder, device="auto"), folder, REQUESTS[:2])
    assert "synchronizing" in capsys.readouterr().err


@pytest.mark.parametrize("factor", [1, 2], ids=["right", "wrong"])
def test_an_installed_layer_kernel_is_used_on_the_device_only_if_it_agrees(
    factor, train, tmp_path, monkeypatch, capsys
):
    def kernel(states, weight, bias=None, seq_idx=None):
        assert states.device == DEVICE
        calls.append(states.shape)
        return factor * torch.conv1d(torch.nn.functional.pad(states, (2, 0)), weight[:, None], bias, groups=len(weight))

    calls = []
    installed = modeling_lfm2.causal_conv1d_fn
    original = getattr(installed, "torch_function", None) or installed.__wrapped__
    monkeypatch.setitem(sys.modules, "causal_conv1d", SimpleNamespace(causal_conv1d_fn=kernel))
    with_kernel = use_kernel_func_from_hub_with_fallback("causal_conv1d_fn", "causal_conv1d")
    monkeypatch.setattr(modeling_lfm2, "causal_conv1d_fn", with_kernel(original))
    folder = tiny.make_model(tmp_path / "lfm2", "lfm2", layer_types=["conv", "full_attention"], block_multiple_of=16)
    run = train(model=folder, max_completion_length=4)
    assert ("causal_conv1d_fn differs" in capsys.readouterr().err) == (factor == 2)
    assert any(shape[-1] > 20 for shape in calls) == (factor == 1)
    monkeypatch.setattr(modeling_lfm2, "causal_conv1d_fn", installed)  # The plain calculation is made on the CPU.
    _, gradient = paper.loss_and_gradient(tiny.load_plainly(folder), runs.groups(run))
    runs.assert_same_gradient(runs.first_gradient(run), gradient)


def test_another_thread_may_wait_for_the_device_while_a_step_warms_up(recwarn):
    counter, copies = torch.zeros(1).to(DEVICE), []

    def step():
        if not simulated.Graph.capturing:
            with ThreadPoolExecutor() as threads:
                copies.append(threads.submit(counter.cpu).result().item())
        counter.add_(1)

    CudaGraphPool(DEVICE).run_and_capture(step)()
    assert copies == [0] and counter.item() == 2 and not recwarn


def test_the_cache_grows_once_so_that_no_graph_is_lost_but_not_beyond_its_budget(model_folder, monkeypatch):
    sampler, sizes, grow = sampler_of(model_folder(), device="auto"), [], KVCache.grow
    monkeypatch.setattr(KVCache, "grow", lambda cache, blocks: sizes.append(blocks) or grow(cache, blocks))
    sample(sampler, [SamplingRequest([7, 8], range(3), 100)], ENDLESS)
    assert len(sizes) == 1
    monkeypatch.setattr(builtin, "cache_budget", lambda _: 6 * 8192)  # That is six blocks.
    sample(sampler, [SamplingRequest([7, 8], [0], 2000)], SamplingParams(1.0, 1.0, 0, tuple(range(50))))
    assert sizes[1:] == [6]


def test_top_p_sorts_nothing_and_each_capture_follows_an_emptied_cache(model_folder, monkeypatch):
    sampler = sampler_of(model_folder(), device="auto")
    events = []

    def record_calls(owner, name):
        original = getattr(owner, name)

        def recording(*args, **kwargs):
            events.append(name)
            return original(*args, **kwargs)

        monkeypatch.setattr(owner, name, recording)

    record_calls(simulated.Graph, "capture_begin")
    record_calls(simulated.backend, "empty_cache")
    record_calls(ModelRunner, "_decode_step")
    with Tally() as tally:
        sample(sampler, REQUESTS, SamplingParams(1.0, 0.9, 0, ()))
    assert not tally.operations["sort"] and not tally.operations["topk"]
    assert {before for before, event in pairwise(events) if event == "capture_begin"} == {"empty_cache"}
