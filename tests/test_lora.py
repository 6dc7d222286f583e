import pytest
import torch
from peft import PeftModel
from support import paper, runs, tiny

import aapo
from aapo.models.source import ModelSource
from aapo.training import run as run_module


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_pitfalls_8_and_23_the_base_is_the_reference_and_never_changes(dtype, train, small, monkeypatch):
    policies, loads, load = [], [], ModelSource.load
    monkeypatch.setattr(run_module, "export", lambda plan, policy, folder: policies.append(policy))
    monkeypatch.setattr(ModelSource, "load", lambda *arguments: loads.append(1) or load(*arguments))
    run = train(lora_r=4, beta=0.1, max_steps=3, learning_rate=0.01, dtype=dtype)
    kl = [row["kl"] for row in runs.metrics(run)]
    assert kl[0] == 0 and kl[2] > 1e-3
    assert len(loads) == 1
    base = runs.weights(run.parent / small["model"])
    for name, weight in policies[0].weights().items():
        if "lora_" not in name:
            assert torch.equal(weight, base[name.replace(".base_layer", "")].to(weight.dtype))
    shared = policies[0].blueprint.build(policies[0].weights().items())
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
