"""Saving a model with all that came with it, and checking what was saved."""

import json
import shutil

import pytest
import torch
from safetensors.torch import load_file, save_file
from support import families, runs, tiny

import aapo
from aapo.config.base import ModelSettings
from aapo.config.builders import find_model_source
from aapo.models.loading import saving


def write_weights(folder, tensors):
    save_file({name: one.clone() for name, one in tensors.items()}, folder / "model.safetensors", {"format": "pt"})


def load_and_save(folder, destination):
    """Export the folder's model as a run would, but without training it."""
    source = find_model_source(ModelSettings.from_dict({"model": folder, "device": "cpu"}))
    source.save(source.load(torch.float32), destination)
    return destination


@pytest.mark.parametrize("file", ["model.safetensors", "pytorch_model.bin"])
def test_tensors_that_transformers_ignores_are_saved_where_they_were(file, model_folder, tmp_path):
    source = shutil.copytree(model_folder(), tmp_path / "source")
    tensors = {**runs.weights(source), "mtp.logit_scale": torch.randn(3)}
    if file.endswith(".bin"):
        torch.save(tensors, source / file)
        (source / "model.safetensors").unlink()
    else:
        write_weights(source, tensors)
    (source / "speech").mkdir()
    (source / "speech/config.json").write_text('{"model_type": "mimi"}')
    others = ["value_head.safetensors", "speech/model.safetensors"]
    for name in others:
        save_file({"value.weight": torch.randn(2)}, source / name)
    final = load_and_save(source, tmp_path / "final")
    exported = load_file(final / "model.safetensors")
    assert exported.keys() == tensors.keys() and torch.equal(exported["mtp.logit_scale"], tensors["mtp.logit_scale"])
    assert all((final / name).read_bytes() == (source / name).read_bytes() for name in others)
    assert not (final / "pytorch_model.bin").exists()


@pytest.mark.parametrize("own", [{"eos_token_id": tiny.END_OF_TEXT, "top_k": 7}, None])
def test_the_generation_config_lists_every_end_token(own, model_folder, tmp_path):
    source = shutil.copytree(model_folder(eos_token_id=tiny.END_OF_TEXT), tmp_path / "source")
    (source / "generation_config.json").unlink()
    if own:
        (source / "generation_config.json").write_text(json.dumps(own))
    exported = tiny.load_plainly(load_and_save(source, tmp_path / "final")).generation_config
    assert exported.eos_token_id == [tiny.END_OF_TEXT, tiny.IM_END] and exported.top_k == (own and 7)


@pytest.mark.parametrize("fault", ["missing", "transposed"])
def test_the_check_after_writing_finds_a_wrong_name_or_shape(fault, tmp_path):
    model = families.build("gpt_oss", intermediate_size=48)
    folder = families.save(model, tmp_path / "written")
    saving.check_saved(model, folder)
    tensors, name = load_file(folder / "model.safetensors"), "model.layers.0.mlp.experts.down_proj"
    weight = tensors.pop(name)
    write_weights(folder, tensors | ({f"{name}$": weight} if fault == "missing" else {name: weight.mT.contiguous()}))
    with pytest.raises(aapo.AapoError, match="did not load as it was written"):
        saving.check_saved(model, folder)
