import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from support import families, paper, runs, tiny
from support.sampling import RANDOM, REQUESTS

import aapo
from aapo.config.builders import model_source, tuning_config
from aapo.config.training import TrainSettings
from aapo.distributed.ranks import Ranks
from aapo.models.loading.lora import merged_weights
from aapo.models.loading.source import ModelSource
from aapo.policy.weights import ReplicatedPolicy
from aapo.sampling.native.sampler import NativeSampler
from aapo.sampling.types import sample
from aapo.training import run as run_module


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_the_base_is_the_reference_and_never_changes(dtype, train, small, monkeypatch):
    policies, loads, load = [], [], ModelSource.load
    monkeypatch.setattr(run_module, "export_run", lambda plan, policy, steps: policies.append(policy))
    monkeypatch.setattr(ModelSource, "load", lambda *arguments: loads.append(1) or load(*arguments))
    run = train(lora_r=4, beta=0.1, max_steps=3, learning_rate=0.01, dtype=dtype)
    kl = [row["kl"] for row in runs.metrics(run)]
    assert kl[0] == 0 and kl[2] > 1e-3
    assert len(loads) == 1
    base = runs.weights(run.parent / small["model"])
    for name, weight in policies[0].weights().items():
        if "lora_" not in name:
            assert torch.equal(weight, base[name.replace(".base_layer", "")].to(weight.dtype))
    shared = policies[0].skeleton.build(policies[0].weights().items())
    assert shared.lm_head.weight.data_ptr() == policies[0].model.lm_head.weight.data_ptr()


def test_reference_samples_are_those_of_the_base_model(train):
    settings = {"max_steps": 3, "learning_rate": 0.02, "reference_cache": "none"}
    lora, full = (runs.rollouts(train(f"r{rank}", lora_r=rank, **settings), 3) for rank in (4, 0))
    assert [row["ref_completion"] for row in lora] == [row["ref_completion"] for row in full]
    assert [row["completion"] for row in lora] != [row["completion"] for row in full]


def test_the_adapter_and_the_merged_model_are_the_trained_policy(train, small):
    settings = {"lora_r": 4, "learning_rate": 0.01, "gradient_checkpointing": True}
    run = train(max_steps=2, **settings)
    adapted = PeftModel.from_pretrained(tiny.load_plainly(small["model"]), run / "adapter")
    merged, base = tiny.load_plainly(run / "final"), tiny.load_plainly(small["model"])
    train(max_steps=3, lora_merge=False, **settings)
    assert (run / "adapter").exists() and not (run / "final").exists()

    def surprise(model):
        values, masks = zip(*(paper.logprobs(model, group, 1.0) for group in runs.groups(run, 3)), strict=True)
        return -torch.cat([value[mask] for value, mask in zip(values, masks, strict=True)]).mean().item()

    sampled = runs.metrics(run)[2]["entropy"]
    assert surprise(adapted) == pytest.approx(sampled, abs=1e-4) == surprise(merged)
    assert surprise(base) != pytest.approx(sampled, abs=0.01)


def test_an_unknown_target_is_an_error(train):
    with pytest.raises(aapo.AapoError, match="lora_target_modules"):
        train(lora_r=4, lora_target_modules="nothing_proj")


def test_one_unknown_target_among_known_ones_is_announced(train, capsys):
    train(lora_r=2, lora_target_modules=["q_proj", "v_prj"])
    assert "names v_prj, which this model lacks" in capsys.readouterr().err


def test_dora_leaves_fused_experts_alone(train, tmp_path, capsys):
    train(model=families.make(tmp_path / "source", "qwen3_moe"), lora_r=2, lora_options={"use_dora": True})
    assert "Not adapted: fused experts" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["nemotron_h", "gpt_oss", "llama4_text", "laguna"])
def test_the_default_targets_take_in_fused_experts_and_are_announced(kind, train, tmp_path, capsys):
    source = families.make(tmp_path / "source", kind)
    run = train(model=source, lora_r=2)
    said = next(line for line in capsys.readouterr().err.splitlines() if line.startswith("LoRA adapts"))
    assert "fused experts" in said.partition("Not adapted")[0]
    assert ("Not adapted: out_proj" in said) == (kind == "nemotron_h")
    before, after = runs.weights(source), runs.weights(run / "final")
    assert any(not torch.equal(before[name], after[name]) for name in before if ".experts." in name)
    families.assert_right_adapter(run, source)


def test_experts_that_the_targets_leave_out_are_named(train, tmp_path, capsys):
    train(model=families.make(tmp_path / "source", "gpt_oss"), lora_r=2, lora_target_modules="q_proj")
    assert "Not adapted: fused experts, k_proj" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("kind", "options"), [("gpt_oss", {}), ("llama", {"use_dora": True}), ("gpt2", {})])
def test_the_weights_for_an_engine_are_pefts_merged_ones(kind, options):
    experts = {"target_parameters": ["experts.down_proj", "experts.gate_up_proj"]} if kind == "gpt_oss" else {}
    config = LoraConfig(target_modules="all-linear", init_lora_weights=False, **experts, **options)
    adapted = get_peft_model(families.build(kind), config)
    ours = {name: weight.clone() for name, weight in merged_weights(adapted.get_base_model())}
    torch.testing.assert_close(ours, dict(adapted.merge_and_unload().named_parameters()))


def test_dropout_changes_the_gradient_but_not_the_samples_nor_under_recomputation(train):
    plain, dropped = train("plain", lora_r=4), train("dropped", lora_r=4, lora_dropout=0.5)
    assert runs.rollouts(plain) == runs.rollouts(dropped)
    with pytest.raises(AssertionError):
        runs.assert_same_gradient(runs.first_gradient(dropped), runs.first_gradient(plain), 0.1)
    recomputed = train("recomputed", lora_r=4, lora_dropout=0.5, gradient_checkpointing=True)
    runs.assert_same_gradient(runs.first_gradient(recomputed), runs.first_gradient(dropped))
    train("dropped", lora_r=4, lora_dropout=0.5, max_steps=2)
    runs.assert_same_run(dropped, train("unbroken", lora_r=4, lora_dropout=0.5, max_steps=2))


def test_biases_are_trained_and_exported_on_request(train, model_folder):
    source = model_folder("qwen2")
    run = train(model=source, lora_r=2, lora_bias="all", max_steps=2, beta=0.1)
    name = "model.layers.0.self_attn.v_proj.bias"
    assert not torch.equal(runs.weights(run / "final")[name], runs.weights(source)[name])
    assert runs.metrics(run)[1]["kl"] > 0
    families.assert_right_adapter(run, source)


def test_layers_that_share_a_weight_are_left_alone_so_that_the_merge_is_right(train, tmp_path):
    source = families.make(tmp_path / "source", "zamba")
    families.assert_right_adapter(train(model=source, lora_r=2, max_completion_length=6), source)


@pytest.mark.parametrize(
    ("kind", "shape", "options"),
    [
        ("llama", {}, {}),
        ("gpt2", {}, {}),
        ("qwen2", {}, {"use_dora": True}),
        ("qwen2", {}, {"modules_to_save": ["norm"]}),
        ("mixtral", {"num_local_experts": 2}, {}),
    ],
)
def test_the_sampler_draws_from_a_merged_copy_and_the_base_is_untouched(kind, shape, options, small, model_folder):
    settings = TrainSettings.checked(
        {**small, "model": model_folder(kind, **shape), "lora_r": 4, "lora_options": options}
    )
    policy = ReplicatedPolicy(model_source(settings), tuning_config(settings), Ranks())
    for master in policy.masters.values():
        master.data += 0.1 * torch.randn_like(master)
    before, drawn = {name: weight.clone() for name, weight in policy.weights().items()}, []
    for merges in (True, False):
        sampler = NativeSampler(policy.skeleton, merges_lora=merges)
        sampler.load(policy.weights().items())
        assert any("lora" in name for name, _ in sampler.model.named_modules()) != merges
        drawn.append([one for group in sample(sampler, REQUESTS, RANDOM) for one in group])
    for merged, unmerged in zip(*drawn, strict=True):
        assert merged.ids == unmerged.ids and merged.logprobs == pytest.approx(unmerged.logprobs, abs=2e-4)
    torch.testing.assert_close(policy.weights(), before, rtol=0, atol=0)
