"""Training a policy with LoRA."""

import pytest
import torch
from peft import PeftModel
from support import families, paper, runs, tiny
from support.sampling import RANDOM, REQUESTS

from aapo.config.builders import find_model_source, policy_config
from aapo.config.training import TrainSettings
from aapo.distributed.ranks import Ranks
from aapo.models.loading.source import ModelSource
from aapo.policy.policy import ReplicatedPolicy
from aapo.sampling.native.sampler import NativeSampler
from aapo.sampling.types import sample
from aapo.training import run as run_module


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_the_base_is_the_reference_and_never_changes(dtype, train, small, monkeypatch):
    policies, loads = [], []
    load = ModelSource.load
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

    def mean_nll(model):
        values, masks = zip(*(paper.logprobs(model, group, 1.0) for group in runs.groups(run, 3)), strict=True)
        return -torch.cat([value[mask] for value, mask in zip(values, masks, strict=True)]).mean().item()

    sampled = runs.metrics(run)[2]["entropy"]
    assert mean_nll(adapted) == pytest.approx(sampled, abs=1e-4) == mean_nll(merged)
    assert mean_nll(base) != pytest.approx(sampled, abs=0.01)


def test_dropout_changes_only_the_gradient_and_repeats_when_recomputed_or_resumed(train):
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
    settings = TrainSettings.from_dict(
        {**small, "model": model_folder(kind, **shape), "lora_r": 4, "lora_options": options}
    )
    policy = ReplicatedPolicy(find_model_source(settings), policy_config(settings), Ranks())
    for master in policy.masters.values():
        master.data += 0.1 * torch.randn_like(master)
    before = {name: weight.clone() for name, weight in policy.weights().items()}
    drawn = []
    for merges in (True, False):
        sampler = NativeSampler(policy.skeleton, merges_lora=merges)
        sampler.load(policy.weights().items())
        assert any("lora" in name for name, _ in sampler.model.named_modules()) != merges
        drawn.append([one for group in sample(sampler, REQUESTS, RANDOM) for one in group])
    for merged, unmerged in zip(*drawn, strict=True):
        assert merged.ids == unmerged.ids and merged.logprobs == pytest.approx(unmerged.logprobs, abs=2e-4)
    torch.testing.assert_close(policy.weights(), before, rtol=0, atol=0)
