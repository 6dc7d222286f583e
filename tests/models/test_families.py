"""Trains one model family of each kind. benchmarks/model_sweep.py tries them all."""

import pytest
import torch
from support import families, runs, tiny
from transformers import AutoModelForCausalLM

import aapo
from aapo.models.loading import architecture

pytestmark = pytest.mark.end_to_end

SHORT = {"prompts_per_step": 2, "max_completion_length": 6}


@pytest.mark.parametrize("kind", ["gemma4", "qwen3_5", "qwen3_vl", "mistral3", "llama4", "nemotron_h", "deepseek_v3"])
def test_a_family_trains_with_the_right_gradient_and_exports_every_weight(kind, train, tmp_path):
    source = families.make(tmp_path / "source", kind)
    run = train(model=source, **SHORT)
    families.assert_right_step(run, source)
    families.assert_whole_export(run, source)
    assert not any(word in name for name in runs.first_gradient(run) for word in ("vision", "visual", "audio"))


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        ("bert", "not causal"),
        ("blip-2", "on text alone"),
        ("pix2struct", "encoder-decoder"),
        ("reformer", "no gradient"),
    ],
)
def test_a_family_that_cannot_be_trained_is_refused_with_the_reason(kind, reason, train, tmp_path):
    with pytest.raises(aapo.AapoError, match=reason):
        train(model=families.make(tmp_path / "source", kind))
    assert not (tmp_path / "run/rollouts").exists()


def test_a_multimodal_checkpoint_without_its_towers_trains(train, tmp_path):
    model = families.build("qwen3_5")
    source = families.save(model, tmp_path / "source")
    model.save_pretrained(source, state_dict={n: w for n, w in model.state_dict().items() if "visual" not in n})
    assert type(tiny.load_plainly(train(model=source, **SHORT) / "final")).__name__ == "Qwen3_5ForCausalLM"


@pytest.mark.parametrize("rank", [0, 2])
def test_a_run_that_began_on_the_text_only_class_resumes_and_exports_the_towers(rank, train, tmp_path, monkeypatch):
    source = families.make(tmp_path / "source", "qwen3_5")
    settings = {"model": source, "lora_r": rank, **SHORT}
    with monkeypatch.context() as patch:
        patch.setattr(
            architecture, "auto_class", lambda *_: AutoModelForCausalLM
        )  # The first release loaded models this way.
        resumed, unbroken = train(**settings), train("unbroken", max_steps=2, **settings)
    assert not any("language_model" in name for name in runs.first_gradient(resumed))
    train(max_steps=2, **settings)
    assert runs.metrics(resumed) == runs.metrics(unbroken)
    resumed_weights, unbroken_weights = runs.weights(resumed / "final"), runs.weights(unbroken / "final")
    assert resumed_weights.keys() == runs.weights(source).keys()
    assert all(torch.equal(resumed_weights[name], weight) for name, weight in unbroken_weights.items())
