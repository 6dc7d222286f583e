"""The paths that only a GPU takes: equal to the plain ones, few in operations, and given up if they fail."""

import sys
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
from aapo.kernels.attention.interface import AttentionParams, AttentionShape
from aapo.models.forward.logprobs import completion_loss
from aapo.models.forward.packed import PromptGroup
from aapo.models.fusion import rms_norm
from aapo.sampling.native import flash_decode
from aapo.sampling.native import sampler as builtin
from aapo.sampling.native.model_runner import ModelRunner
from aapo.sampling.types import SamplingParams, SamplingRequest, sample

ENDLESS = SamplingParams(1.0, 1.0, 0, ())
SHAPES = [(9, [5, 1, 12]), (140, [3, 130]), (1, [])]


@pytest.mark.parametrize("window", [None, 6])
def test_flash_attention_equals_plain_attention(window):
    attention.assert_packs_plainly(SHAPES, AttentionParams(0.3, window), DEVICE, torch.bfloat16, flash=True)
    heads = AttentionShape(6, 2, 16, 16, 0.25, window, is_softmax=True)
    attention.assert_decodes_plainly(heads, heads.scoring, DEVICE, torch.bfloat16, has_kernel=True)


@pytest.mark.parametrize("window", [None, 6])
def test_attention_without_flash_equals_plain_attention(window, either_device):
    attention.assert_packs_plainly(SHAPES, AttentionParams(0.3, window), DEVICE)
    heads = AttentionShape(6, 2, 16, 16, 0.25, window, is_softmax=True)
    attention.assert_decodes_plainly(heads, heads.scoring, DEVICE, torch.float32, has_kernel=False)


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


@pytest.mark.parametrize("without", ["", "flash-attention,paged-attention"])
@pytest.mark.parametrize("kind", outliers.KINDS)
def test_sampler_and_trainer_agree_in_bfloat16_despite_outliers(kind, without, train, tmp_path, monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", without)
    run = train(model=outliers.make_model(tmp_path / "model", kind), dtype="bfloat16", max_completion_length=33)
    assert runs.metrics(run)[0]["logprob_gap"] < 0.03


def test_sampler_and_trainer_agree_in_bfloat16_at_long_positions(either_device, tmp_path):
    assert outliers.gap_after_a_long_prompt(tmp_path, "auto") < 0.03


@pytest.mark.parametrize("without", ["graphs", "graphs,paged-attention"])
def test_a_step_has_fewer_operations_than_generates_and_seldom_waits(without, model_folder, monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", without)
    folder = model_folder(num_hidden_layers=4)
    sampler = sampler_of(folder, device="auto", dtype="bfloat16")
    model = tiny.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.bfloat16).to(DEVICE)

    def of_16_steps(generate):
        with Tally() as short:
            generate(17)
        with Tally() as long:
            generate(33)
        return long.operations.total() - short.operations.total(), long.waits.total() - short.waits.total()

    prompts, options = torch.tensor([[7, 8, 9]] * 4).to(DEVICE), {"eos_token_id": None, "do_sample": True, "top_k": 0}
    ours, waits = of_16_steps(lambda tokens: sample(sampler, [SamplingRequest([7, 8, 9], range(4), tokens)], ENDLESS))
    theirs, _ = of_16_steps(lambda tokens: model.generate(prompts, max_new_tokens=tokens, **options))
    assert ours < theirs and waits <= 5


def update(sampler, groups, samples, length=9):
    trees = [
        PromptGroup(range(6, 12 + at), [[7] * (length + one % 3) for one in range(samples)]) for at in range(groups)
    ]
    with Tally() as tally:
        completion_loss(
            sampler.model.requires_grad_(), sampler.capabilities, trees, 1.0, lambda logprobs, _: logprobs.sum()
        ).backward()
    return tally


@pytest.mark.parametrize(("without", "calls"), [("", 1), ("flash-attention", 2)])
def test_a_micro_batch_has_the_same_operations_for_any_number_of_samples(without, calls, model_folder, monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", without)
    few, many = (update(sampler_of(model_folder(), device="auto", dtype="bfloat16"), size, size) for size in (2, 8))
    assert few.attention_calls == many.attention_calls == calls * tiny.SHAPE["num_hidden_layers"]
    assert few.operations == many.operations


def test_a_macs_attention_memory_is_bounded(model_folder, monkeypatch):
    monkeypatch.setitem(
        profiles.PROFILES, "sim", profiles.DeviceProfile(64, 8, chunk_elements=1 << 19, compiles_each_shape=True)
    )
    sampler = sampler_of(model_folder("gemma2", layer_types=None), device="auto")  # its scores are written out
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x.numel()) or x, lambda x: x):
        tally = update(sampler, groups=1, samples=2, length=1000)
    assert tally.largest <= 1 << 20 < 4 * 1000**2 and max(kept) < 1 << 18


def test_a_mac_meets_few_shapes_and_forgets_them(like_a_mac, model_folder):
    sampler = sampler_of(model_folder(), device="auto")
    shapes = [update(sampler.model, 2, 2, length).shapes for length in range(62, 74)]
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
    scores = torch.einsum("qhd,khd->hqk", query, key) * scale
    return scores.masked_fill(torch.ones(len(query), len(key)).triu(1).bool(), -torch.inf).softmax(-1)


def scores_in_bfloat16(query, key, scale, left, right, right_way=cuda_kernels._weights):
    rounded = (torch.einsum("qhd,khd->hqk", query, key) * scale).bfloat16().float()
    return rounded.masked_fill(right_way(query * 0, key, scale, left, right) == 0, -torch.inf).softmax(-1)


@pytest.mark.parametrize(
    ("home", "name", "fault", "notices"),
    [
        (cuda_kernels, "flash_forward", unavailable, ["done in tiles", "without its kernel"]),
        (cuda_kernels, "_weights", top_left_mask, ["done in tiles", "without its kernel"]),
        (cuda_kernels, "_weights", scores_in_bfloat16, ["done in tiles", "without its kernel"]),
        (simulated.Graph, "capture_begin", unavailable, ["launches each operation"]),
        (simulated.Graph, "replay", lambda _: None, ["launches each operation"]),
        (rms_norm, "rms_norm", lambda x, *rest: torch.rms_norm(x, *rest) * (1 if x.is_cpu else 2), ["not fused"]),
    ],
    ids=["no flash", "wrong mask", "coarse scores", "no graphs", "dead graphs", "wrong norm"],
)
def test_a_path_that_fails_or_differs_gives_way_with_a_notice(
    home, name, fault, notices, train, small, monkeypatch, capsys
):
    monkeypatch.setattr(home, name, fault)
    run = train(dtype="bfloat16")
    said = capsys.readouterr().err
    assert all(words in said for words in notices) and said.count("correct but slower") == len(notices)
    _, gradient = paper.loss_and_gradient(tiny.load_plainly(small["model"]), runs.groups(run))
    runs.assert_same_gradient(runs.first_gradient(run), gradient, tolerance=0.1)
    assert runs.metrics(run)[0]["logprob_gap"] < 0.03


def test_a_device_whose_own_attention_is_wrong_takes_the_plain_path(like_a_mac, train, small, monkeypatch, capsys):
    def without_its_mask(query, key, value, mask, scale):
        return torch.nn.functional.scaled_dot_product_attention(
            query, key, value, mask if query.is_cpu else None, scale=scale
        )

    monkeypatch.setattr("aapo.kernels.attention.interface.scaled_dot_product_attention", without_its_mask)
    run = train()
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

    calls, found = [], modeling_lfm2.causal_conv1d_fn
    monkeypatch.setitem(sys.modules, "causal_conv1d", SimpleNamespace(causal_conv1d_fn=kernel))
    choose = use_kernel_func_from_hub_with_fallback("causal_conv1d_fn", "causal_conv1d")
    monkeypatch.setattr(modeling_lfm2, "causal_conv1d_fn", choose(getattr(found, "plain", None) or found.__wrapped__))
    folder = tiny.make_model(tmp_path / "lfm2", "lfm2", layer_types=["conv", "full_attention"], block_multiple_of=16)
    run = train(model=folder)
    assert ("causal_conv1d_fn differs" in capsys.readouterr().err) == (factor == 2)
    assert any(shape[-1] > 20 for shape in calls) == (factor == 1)
    _, gradient = paper.loss_and_gradient(tiny.load_plainly(folder), runs.groups(run))
    runs.assert_same_gradient(runs.first_gradient(run), gradient)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize(("queries", "window"), [(6, None), (6, 6), (2, None)])
def test_decoding_page_by_page_equals_plain_attention(queries, window, dtype, monkeypatch):
    monkeypatch.setattr(flash_decode, "varlen_attn_takes", lambda _: False)
    monkeypatch.setattr(flash_decode, "_MOST_SEQUENCES", 20)  # three rows a call
    heads = AttentionShape(queries, 2, 16, 16, 0.25, window, is_softmax=True)
    attention.assert_decodes_plainly(heads, heads.scoring, DEVICE, dtype, has_kernel=True)


def test_decoding_page_by_page_is_replayed_as_a_graph(train, monkeypatch, capsys):
    monkeypatch.setattr(flash_decode, "varlen_attn_takes", lambda _: False)
    with Tally() as tally:
        run = train(dtype="bfloat16")
    assert tally.replays and "slower" not in capsys.readouterr().err and runs.metrics(run)[0]["logprob_gap"] < 0.03


@pytest.mark.skipif(not flash_decode.varlen_attn_takes("num_splits"), reason="this torch has no block tables")
@pytest.mark.parametrize(("queries", "window", "splits"), [(6, None, None), (6, 6, 1), (2, None, 1)])
def test_keys_are_split_only_where_torchs_kernel_does_that_rightly(queries, window, splits, monkeypatch):
    asked, kernel = set(), cuda_kernels.flash_forward
    monkeypatch.setattr(
        cuda_kernels, "flash_forward", lambda *a, **k: asked.add(k.get("num_splits")) or kernel(*a, **k)
    )
    heads = AttentionShape(queries, 2, 16, 16, 0.25, window, is_softmax=True)
    attention.assert_decodes_plainly(heads, heads.scoring, DEVICE, torch.bfloat16, has_kernel=True)
    assert asked == {splits}


def test_top_p_sorts_nothing_and_each_capture_follows_an_emptied_cache(model_folder, monkeypatch):
    sampler, events = sampler_of(model_folder(), device="auto"), []
    for home, name in [(simulated.Graph, "capture_begin"), (simulated.backend, "empty_cache"), (ModelRunner, "_step")]:
        own = getattr(home, name)
        monkeypatch.setattr(home, name, lambda *a, name=name, own=own, **k: events.append(name) or own(*a, **k))
    with Tally() as tally:
        sample(sampler, REQUESTS, SamplingParams(1.0, 0.9, 0, ()))
    assert not tally.operations["sort"] and not tally.operations["topk"]
    assert {before for before, event in pairwise(events) if event == "capture_begin"} == {"empty_cache"}
