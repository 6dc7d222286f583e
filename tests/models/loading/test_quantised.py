"""Checkpoints that are stored quantised, and bases that are held in 4 bits."""

import json
import shutil

import pytest
import torch
from safetensors.torch import save_file
from support import families, runs
from transformers import AutoModelForCausalLM, BitsAndBytesConfig

import aapo
from aapo.config.builders import find_model_source, policy_config
from aapo.config.training import TrainSettings
from aapo.distributed.ranks import Ranks
from aapo.policy.policy import ReplicatedPolicy

pytestmark = pytest.mark.end_to_end


def rewrite(folder, tensors=None, **config):
    """Replace the tensors of a model's folder, and change entries of its config."""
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
def test_a_quantised_checkpoint_is_trained_and_exported_dequantised(kind, store, rank, train, tmp_path):
    source = families.make(tmp_path / "source", kind)
    plain_names = runs.weights(source).keys()
    store(source)
    run = train(model=source, learning_rate=1e-4, lora_r=rank)
    assert runs.weights(run / "final").keys() == plain_names
    assert "quantization_config" not in (run / "final/config.json").read_text()
    before, after = (dict(families.load(folder).float().named_parameters()) for folder in (source, run / "final"))
    torch.testing.assert_close(after, before, atol=2e-3, rtol=0)
    assert not any(torch.equal(after[name], before[name]) for name in after if name.endswith("down_proj"))


def test_a_format_that_cannot_be_dequantised_is_refused_before_training(model_folder, train, tmp_path):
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


def load_in_four_bits(folder):
    config = BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4", bnb_4bit_use_double_quant=True)
    return AutoModelForCausalLM.from_pretrained(folder, quantization_config=config, dtype=torch.float32)


def test_qlora_is_lora_on_the_rounded_weights(model_folder, train, tmp_path):
    base = model_folder()
    rounded = load_in_four_bits(base).dequantize()
    rounded._weight_conversions = None
    families.save(rounded, tmp_path / "rounded")
    settings = {"lora_r": 4, "learning_rate": 0.01, "algorithm": "grpo", "beta": 0.1}
    twin = train("twin", model=tmp_path / "rounded", max_steps=2, save_steps=1, **settings)
    stored_in_four_bits = families.save(load_in_four_bits(base), tmp_path / "stored")
    for name, model in {"from_plain": base, "from_stored": stored_in_four_bits}.items():
        run = train(name, model=model, load_in_4bit=True, **settings)
        runs.assert_same_gradient(runs.first_gradient(run), runs.first_gradient(twin))
        assert "quantization_config" not in (run / "final/config.json").read_text()
        train(name, model=model, load_in_4bit=True, max_steps=2, **settings)
        torch.testing.assert_close(runs.weights(run / "final"), runs.weights(twin / "final"), atol=1e-3, rtol=0)


def test_a_four_bit_model_takes_the_fast_path_and_shares_its_weights(small, model_folder):
    changes = {"model": model_folder("qwen2"), "lora_r": 4, "load_in_4bit": True, "dtype": "bfloat16"}
    settings = TrainSettings.from_dict({**small, **changes})
    policy = ReplicatedPolicy(find_model_source(settings), policy_config(settings), Ranks())
    copy = policy.skeleton.build(policy.weights().items())
    trained, copied = (model.model.layers[0].mlp.up_proj.base_layer.weight for model in (policy.model, copy))
    assert trained.data_ptr() == copied.data_ptr() and trained.nbytes == 32 * 64 // 2
    assert (
        policy.capabilities.uses_packing
        and copy.model.layers[0].self_attn.q_proj.base_layer.bias.dtype == torch.bfloat16
    )


@pytest.mark.parametrize(
    ("kind", "settings", "advice"),
    [("llama", {}, "lora_r"), ("llama", {"lora_r": 4, "fsdp": True}, "fsdp"), ("gpt2", {"lora_r": 4}, "transposed")],
)
def test_settings_and_models_that_rule_out_four_bits_are_refused(kind, settings, advice, train, model_folder):
    with pytest.raises(aapo.AapoError, match=advice):
        train(model=model_folder(kind), load_in_4bit=True, **settings)
