"""Adapters and checkpoints as `model`, and 4-bit bases."""

import json
import shutil

import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from safetensors.torch import load_file, save_file
from support import families, paper, runs, tiny
from transformers import AutoModelForCausalLM, BitsAndBytesConfig

import aapo
from aapo.config.base import ModelSettings
from aapo.config.builders import model_source, tuning_config
from aapo.config.training import TrainSettings
from aapo.distributed.ranks import Ranks
from aapo.models.loading.files import fingerprint
from aapo.policy.weights import ReplicatedPolicy
from aapo.utils.storage import digest_files

TOKENS = torch.tensor([[5, 9, 13, 7, 21, 8]])


def source_of(model, **settings):
    return model_source(ModelSettings.checked({"model": model, "device": "cpu", "dtype": "float32", **settings}))


def logits(model):
    with torch.no_grad():
        return model(input_ids=TOKENS).logits


def assert_same_model(one, other):
    torch.testing.assert_close(logits(one), logits(other), atol=2e-4, rtol=0)


def make_adapter(model, folder, **options):
    """Saves an adapter that changes the model, and returns the two together."""
    torch.manual_seed(1)
    adapted = get_peft_model(model, LoraConfig(**{"r": 2, "target_modules": ["q_proj", "up_proj"], **options}))
    with torch.no_grad():
        for weight in adapted.parameters():
            if weight.requires_grad:
                weight.add_(torch.randn_like(weight) * 0.1)
    adapted.save_pretrained(folder)
    return adapted.eval()


def surprise(model, run, step):
    values, masks = zip(*(paper.logprobs(model, group, 1.0) for group in runs.groups(run, step)), strict=True)
    return -torch.cat([value[mask] for value, mask in zip(values, masks, strict=True)]).mean().item()


@pytest.fixture
def base(model_folder, tmp_path):
    return shutil.copytree(model_folder(), tmp_path / "base")


@pytest.mark.parametrize("rank", [0, 4])
@pytest.mark.parametrize("place", ["alone", "base"])
def test_an_adapter_trains_as_base_plus_adapter(place, rank, base, train, tmp_path):
    adapted = make_adapter(tiny.load_plainly(base), tmp_path / place)
    merged = families.save(adapted.merge_and_unload(), tmp_path / "merged")
    settings = {"max_steps": 2, "learning_rate": 0.01, "beta": 0.1}
    run, twin = train(model=tmp_path / place, lora_r=rank, **settings), train("twin", model=merged, **settings)
    assert runs.metrics(run)[0]["kl"] == pytest.approx(0, abs=1e-6)
    assert [row["completion"] for row in runs.rollouts(run)] == [row["completion"] for row in runs.rollouts(twin)]
    train(model=tmp_path / place, lora_r=rank, **{**settings, "max_steps": 3})
    at_two = source_of(run / "checkpoints/step-2").load(torch.float32)
    assert surprise(at_two, run, 3) == pytest.approx(runs.metrics(run)[2]["entropy"], abs=1e-4)
    assert not (run / "final/adapter_config.json").exists()
    assert_same_model(source_of(run / "checkpoints/step-000003").load(torch.float32), tiny.load_plainly(run / "final"))
    if rank:
        assert_same_model(AutoModelForCausalLM.from_pretrained(run / "adapter"), tiny.load_plainly(run / "final"))
        assert_same_model(source_of(run / "adapter").load(torch.float32), tiny.load_plainly(run / "final"))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"use_dora": True},
        {"use_rslora": True, "bias": "all"},
        {"modules_to_save": ["lm_head"]},
        {"target_modules": ["lm_head", "v_proj"]},
    ],
    ids=str,
)
def test_other_kinds_of_adapter_are_merged_and_trained_further(options, base, train, tmp_path):
    adapted = make_adapter(tiny.load_plainly(base), tmp_path / "given", **options)
    assert_same_model(source_of(tmp_path / "given").load(torch.float32), adapted)
    run = train(model=tmp_path / "given", lora_r=2, learning_rate=0.01)
    assert surprise(adapted, run, 1) == pytest.approx(runs.metrics(run)[0]["entropy"], abs=1e-4)
    further = PeftModel.from_pretrained(tiny.load_plainly(base), run / "adapter")
    assert_same_model(tiny.load_plainly(run / "final"), further)


def test_an_adapter_of_the_text_only_class_fits_the_multimodal_model(tmp_path):
    base = families.make(tmp_path / "base", "qwen3_5")
    adapted = make_adapter(tiny.load_plainly(base), tmp_path / "given", target_modules="all-linear")
    loaded = source_of(tmp_path / "given").load(torch.float32)
    assert type(loaded) is not type(adapted.get_base_model())
    assert_same_model(loaded, adapted)


def test_fingerprints_tell_base_adapter_and_precision_apart(base, tmp_path):
    plain = source_of(base).fingerprint
    assert plain == fingerprint(base)
    make_adapter(tiny.load_plainly(base), tmp_path / "one")
    make_adapter(tiny.load_plainly(base), tmp_path / "stronger", lora_alpha=64)
    others = [source_of(tmp_path / "one"), source_of(tmp_path / "stronger"), source_of(base, load_in_4bit=True)]
    prints = [other.fingerprint for other in others]
    assert len({plain, *prints}) == 4
    shutil.copytree(tmp_path / "one", base, dirs_exist_ok=True)
    assert source_of(base).fingerprint == prints[0]


def test_the_reference_command_samples_from_base_plus_adapter(base, train, small, command, tmp_path):
    make_adapter(tiny.load_plainly(base), tmp_path / "given")
    settings = {"model": tmp_path / "given", "lora_r": 2}
    assert command("reference", runs.write_recipe(tmp_path / "recipe.yaml", {**small, **settings}))[0] == 0
    trained = [train(**settings), train("afresh", reference_cache="none", **settings), train("plain", model=base)]
    cached, afresh, plain = ([row["ref_completion"] for row in runs.rollouts(run)] for run in trained)
    assert cached == afresh != plain


def test_an_engine_is_given_a_folder_with_the_adapter_merged(base, tmp_path):
    adapted = make_adapter(tiny.load_plainly(base), tmp_path / "given")
    source = source_of(tmp_path / "given")
    assert_same_model(tiny.load_plainly(source.folder), adapted)
    assert source_of(base).folder == base


@pytest.mark.parametrize("settings", [{}, {"lora_r": 4}, {"lora_r": 4, "load_in_4bit": True}], ids=str)
def test_a_runs_adapter_and_checkpoints_evaluate_as_its_final_model(settings, train, problems, small, tmp_path):
    run = train(learning_rate=0.03, **settings)

    def completions(model):
        options = {"max_completion_length": 12, "system_prompt": "", "dtype": "float32", "device": "cpu"}
        folder = aapo.evaluate(model, str(problems), **options)["output_dir"]
        return [row["completion"] for row in runs.rows(tmp_path / folder / "samples/problems.jsonl")]

    final = completions(run / "final")
    assert completions(run / "checkpoints/step-000001") == final != completions(small["model"])
    if settings:
        assert completions(run / "adapter") == final


def test_a_sharded_checkpoint_is_put_together(train):
    checkpoint = train() / "checkpoints/step-000001"
    whole = {name: tensor.clone() for name, tensor in load_file(checkpoint / "shard-00000.safetensors").items()}
    paths = [checkpoint / f"shard-{rank:05d}.safetensors" for rank in range(2)]
    for rank, path in enumerate(paths):
        save_file({name: tensor.chunk(2)[rank].clone() for name, tensor in whole.items()}, path)
    state = json.loads((checkpoint / "state.json").read_text())
    (checkpoint / "state.json").write_text(json.dumps({**state, "files": {p.name: digest_files([p]) for p in paths}}))
    assert_same_model(source_of(checkpoint).load(torch.float32), tiny.load_plainly(checkpoint.parent.parent / "final"))


def test_faulty_adapters_and_checkpoints_are_refused(base, train, model_folder, tmp_path):
    checkpoint = train(model=base) / "checkpoints/step-000001"
    make_adapter(tiny.load_plainly(base), tmp_path / "given")
    with pytest.raises(aapo.AapoError, match="outside its run"):
        source_of(shutil.copytree(checkpoint, tmp_path / "copied/alone/step-000001"))
    shutil.copytree(model_folder(num_hidden_layers=1), base, dirs_exist_ok=True)
    with pytest.raises(aapo.AapoError, match="does not fit its base"):
        source_of(tmp_path / "given").load(torch.float32)
    with pytest.raises(aapo.AapoError, match="has changed since"):
        _ = source_of(checkpoint).fingerprint
    shutil.rmtree(base)
    with pytest.raises(aapo.AapoError, match="needs the base model"):
        source_of(tmp_path / "given")
    (checkpoint / "shard-00000.safetensors").write_bytes(b"cut")
    with pytest.raises(aapo.AapoError, match="damaged"):
        source_of(checkpoint)


def in_four_bits(folder):
    config = BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4", bnb_4bit_use_double_quant=True)
    return AutoModelForCausalLM.from_pretrained(folder, quantization_config=config, dtype=torch.float32)


@pytest.mark.parametrize("is_stored", [False, True])
def test_qlora_is_lora_on_the_rounded_weights(is_stored, base, train, tmp_path):
    rounded = in_four_bits(base).dequantize()
    rounded._weight_conversions = None
    families.save(rounded, tmp_path / "rounded")
    model = families.save(in_four_bits(base), tmp_path / "stored") if is_stored else base
    settings = {"lora_r": 4, "learning_rate": 0.01, "algorithm": "grpo", "beta": 0.1}
    run, twin = train(model=model, load_in_4bit=True, **settings), train("twin", model=tmp_path / "rounded", **settings)
    runs.assert_same_gradient(runs.first_gradient(run), runs.first_gradient(twin))
    assert "quantization_config" not in (run / "final/config.json").read_text()
    train(model=model, load_in_4bit=True, max_steps=2, **settings)
    train("twin", model=tmp_path / "rounded", max_steps=2, **settings)
    torch.testing.assert_close(runs.weights(run / "final"), runs.weights(twin / "final"), atol=1e-3, rtol=0)


@pytest.mark.parametrize("dtype", ["auto", "bfloat16"])
def test_a_moved_qlora_adapter_and_a_checkpoint_find_the_rounded_base(dtype, base, train, tmp_path):
    tiny.load_plainly(base).bfloat16().save_pretrained(base)
    run = train(model=base, load_in_4bit=True, lora_r=4, learning_rate=0.01, dtype=dtype)
    for folder in (shutil.copytree(run / "adapter", tmp_path / "moved"), run / "checkpoints/step-1"):
        loaded = source_of(folder).load(torch.float32)
        assert_same_model(loaded, families.load(run / "final"))
        assert loaded.lm_head.weight is loaded.model.embed_tokens.weight


def test_an_adapter_and_a_checkpoint_keep_the_template_of_their_run(train):
    run = train(lora_r=2, chat_template=(template := "Now: " + tiny.CHATML))
    for folder in ("adapter", "checkpoints/step-1"):
        assert source_of(run / folder).tokenizer.chat_template == template


def test_a_four_bit_model_takes_the_fast_path_and_shares_its_weights(small, model_folder):
    changes = {"model": model_folder("qwen2"), "lora_r": 4, "load_in_4bit": True, "dtype": "bfloat16"}
    settings = TrainSettings.checked({**small, **changes})
    policy = ReplicatedPolicy(model_source(settings), tuning_config(settings), Ranks())
    copy = policy.skeleton.build(policy.weights().items())
    ours, theirs = (model.model.layers[0].mlp.up_proj.base_layer.weight for model in (policy.model, copy))
    assert ours.data_ptr() == theirs.data_ptr() and ours.nbytes == 32 * 64 // 2
    assert policy.capabilities.is_fast and copy.model.layers[0].self_attn.q_proj.base_layer.bias.dtype == torch.bfloat16


@pytest.mark.parametrize(
    ("kind", "settings", "advice"),
    [("llama", {}, "lora_r"), ("llama", {"lora_r": 4, "fsdp": True}, "fsdp"), ("gpt2", {"lora_r": 4}, "transposed")],
)
def test_what_four_bits_cannot_serve_is_refused(kind, settings, advice, train, model_folder):
    with pytest.raises(aapo.AapoError, match=advice):
        train(model=model_folder(kind), load_in_4bit=True, **settings)
