"""final/ can stand in for the model that a run began with."""

import json
import shutil
from collections import namedtuple

import pytest
import torch
from safetensors.torch import load_file, save_file
from support import families, runs, tiny

import aapo
from aapo.models.loading import saving


def rewrite(folder, tensors=None, **config):
    if tensors is not None:
        save_file({name: one.clone() for name, one in tensors.items()}, folder / "model.safetensors", {"format": "pt"})
    path = folder / "config.json"
    path.write_text(json.dumps({**json.loads(path.read_text()), **config}))


def store_as_mxfp4(folder):
    tensors = runs.weights(folder)
    for name in [name for name in tensors if name.endswith(("experts.gate_up_proj", "experts.down_proj"))]:
        experts, inputs, outputs = tensors.pop(name).shape
        shape = (experts, outputs, inputs // 32)
        tensors[f"{name}_blocks"] = torch.randint(256, (*shape, 16), dtype=torch.uint8)
        tensors[f"{name}_scales"] = torch.full(shape, 122, dtype=torch.uint8)
    rewrite(folder, tensors, quantization_config={"quant_method": "mxfp4"})


def store_as_fp8(folder):
    tensors = runs.weights(folder)
    for name in [name for name in tensors if name.endswith("_proj.weight")]:
        tensors[name] = (tensors[name] * 100).to(torch.float8_e4m3fn)
        tensors[f"{name}_scale_inv"] = torch.full([size // 16 for size in tensors[name].shape], 0.01)
    config = {"quant_method": "fp8", "weight_block_size": [16, 16], "activation_scheme": "dynamic"}
    rewrite(folder, tensors, quantization_config=config)


@pytest.mark.parametrize(
    ("kind", "store"), [("gpt_oss", store_as_mxfp4), ("qwen3", store_as_fp8), ("qwen3_moe", store_as_fp8)]
)
@pytest.mark.parametrize("rank", [0, 2])
def test_a_quantised_checkpoint_comes_out_plain_and_right(kind, store, rank, train, tmp_path):
    source = families.make(tmp_path / "source", kind)
    plain_names = runs.weights(source).keys()
    store(source)
    run = train(model=source, learning_rate=1e-4, lora_r=rank)
    assert runs.weights(run / "final").keys() == plain_names
    assert "quantization_config" not in (run / "final/config.json").read_text()
    before, after = (dict(families.load(folder).float().named_parameters()) for folder in (source, run / "final"))
    torch.testing.assert_close(after, before, atol=2e-3, rtol=0)
    assert not any(torch.equal(after[name], before[name]) for name in after if name.endswith("down_proj"))


def test_a_format_that_cannot_be_widened_is_refused_before_training(model_folder, train, tmp_path):
    source = shutil.copytree(model_folder(), tmp_path / "source")
    rewrite(source, quantization_config={"quant_method": "gptq", "bits": 4})
    with pytest.raises(aapo.AapoError, match="quantised with gptq"):
        train(model=source)


@pytest.mark.parametrize("config", [{"quantization_config": {"quant_method": "fp8"}}, {}], ids=["AutoFP8", "ModelOpt"])
def test_fp8_whose_scales_transformers_ignores_is_refused(config, model_folder, train, tmp_path):
    source = shutil.copytree(model_folder(), tmp_path / "source")
    tensors, name = runs.weights(source), "model.layers.0.mlp.up_proj.weight"
    tensors |= {name: tensors[name].to(torch.float8_e4m3fn), f"{name}_scale": torch.tensor(0.01)}
    rewrite(source, tensors, **config)
    with pytest.raises(aapo.AapoError, match="scales transformers does not read"):
        train(model=source)


@pytest.mark.parametrize("file", ["model.safetensors", "pytorch_model.bin"])
def test_other_tensors_come_back_where_they_were(file, model_folder, train, tmp_path):
    source = shutil.copytree(model_folder(), tmp_path / "source")
    tensors = {**runs.weights(source), "mtp.logit_scale": torch.randn(3)}
    rewrite(source, tensors)
    if file.endswith(".bin"):
        torch.save(tensors, source / file)
        (source / "model.safetensors").unlink()
    (source / "speech").mkdir()
    (source / "speech/config.json").write_text('{"model_type": "mimi"}')
    others = ["value_head.safetensors", "speech/model.safetensors"]
    for name in others:
        save_file({"value.weight": torch.randn(2)}, source / name)
    final = train(model=source) / "final"
    exported = load_file(final / "model.safetensors")
    assert exported.keys() == tensors.keys() and torch.equal(exported["mtp.logit_scale"], tensors["mtp.logit_scale"])
    assert all((final / name).read_bytes() == (source / name).read_bytes() for name in others)
    assert not (final / "pytorch_model.bin").exists()


@pytest.mark.parametrize("settings", [{"weight_decay": 0.1, "dtype": "bfloat16"}, {"lora_r": 2}], ids=str)
def test_towers_unused_tensors_and_other_files_come_back(settings, train, tmp_path):
    source = families.make(tmp_path / "source", "qwen3_5")
    rewrite(source, {**runs.weights(source), "mtp.fc.weight": torch.randn(32, 64)})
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


@pytest.mark.parametrize("own", [{"eos_token_id": tiny.END_OF_TEXT, "top_k": 7}, None])
def test_the_generation_config_lists_every_end_token(own, model_folder, train, tmp_path):
    source = shutil.copytree(model_folder(eos_token_id=tiny.END_OF_TEXT), tmp_path / "source")
    (source / "generation_config.json").unlink()
    if own:
        (source / "generation_config.json").write_text(json.dumps(own))
    exported = tiny.load_plainly(train(model=source) / "final").generation_config
    assert exported.eos_token_id == [tiny.END_OF_TEXT, tiny.IM_END] and exported.top_k == (own and 7)


def test_a_layout_that_does_not_load_again_gives_way_to_one_that_does(train, tmp_path, monkeypatch):
    source = families.make(tmp_path / "source", "mixtral")
    monkeypatch.setattr(saving, "revert_weight_conversion", lambda model, weights: dict(list(weights.items())[1:]))
    final = train(model=source) / "final"
    assert "model.layers.0.mlp.experts.down_proj" in runs.weights(final)
    families.load(final)


def test_a_full_disk_is_found_before_the_first_step(train, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Disk", "total used free")(10**9, 10**9, 1000))
    with pytest.raises(aapo.AapoError, match="free"):
        train()
    assert not (tmp_path / "run/rollouts").exists()


@pytest.mark.parametrize("fault", ["missing", "transposed"])
def test_the_check_after_writing_finds_a_wrong_name_or_shape(fault, tmp_path):
    model = families.build("gpt_oss", intermediate_size=48)
    folder = families.save(model, tmp_path / "written")
    saving.check_saved(model, folder)
    tensors, name = load_file(folder / "model.safetensors"), "model.layers.0.mlp.experts.down_proj"
    weight = tensors.pop(name)
    rewrite(folder, tensors | ({f"{name}$": weight} if fault == "missing" else {name: weight.mT.contiguous()}))
    with pytest.raises(aapo.AapoError, match="did not load as it was written"):
        saving.check_saved(model, folder)
