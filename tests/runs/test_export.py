"""A run's final/ can replace the model that the run began with."""

import shutil
from collections import namedtuple

import pytest
import torch
from safetensors.torch import save_file
from support import families, runs

import aapo
from aapo import upstream


@pytest.mark.parametrize("settings", [{"weight_decay": 0.1, "dtype": "bfloat16"}, {"lora_r": 2}], ids=str)
def test_towers_unused_tensors_and_other_files_are_exported_unchanged(settings, train, tmp_path):
    source = families.make(tmp_path / "source", "qwen3_5")
    tensors = {name: tensor.clone() for name, tensor in runs.weights(source).items()}
    save_file({**tensors, "mtp.fc.weight": torch.randn(32, 64)}, source / "model.safetensors", {"format": "pt"})
    files = ["LICENSE", "preprocessor_config.json", "additional_chat_templates/terse.jinja"]
    for name in [*files, "original/consolidated.00.pth", "checkpoint-5/config.json"]:
        (source / name).parent.mkdir(exist_ok=True)
        (source / name).write_text("{}")
    final = train(model=source, max_steps=2, beta=0.1, reference_update_steps=1, **settings) / "final"
    before, after = runs.weights(source), runs.weights(final)
    assert after.keys() == before.keys() and type(families.load(final)) is type(families.load(source))
    changed = [name for name in before if not torch.equal(before[name], after[name])]
    assert changed and all("language_model" in name or "lm_head" in name for name in changed)
    for name in [*files, "tokenizer.json", "tokenizer_config.json", "chat_template.jinja"]:
        assert (final / name).read_bytes() == (source / name).read_bytes()
    assert not (final / "original").exists() and not (final / "checkpoint-5").exists()


def test_a_layout_that_does_not_load_again_falls_back_to_one_that_does(train, tmp_path, monkeypatch):
    source = families.make(tmp_path / "source", "mixtral")
    monkeypatch.setattr(upstream, "revert_weight_conversions", lambda model, weights: dict(list(weights.items())[1:]))
    final = train(model=source) / "final"
    assert "model.layers.0.mlp.experts.down_proj" in runs.weights(final)
    families.load(final)


def test_a_full_disk_is_found_before_the_first_step(train, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Disk", "total used free")(10**9, 10**9, 1000))
    with pytest.raises(aapo.AapoError, match="free"):
        train()
    assert not (tmp_path / "run/rollouts").exists()
