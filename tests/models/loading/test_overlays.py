"""Adapters and checkpoints given as `model`."""

import json
import shutil

import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from safetensors.torch import load_file, save_file
from support import families, paper, runs, tiny
from transformers import AutoModelForCausalLM

import aapo
from aapo.config.base import ModelSettings
from aapo.config.builders import find_model_source
from aapo.models.loading.files import model_fingerprint
from aapo.utils.storage import digest_files

pytestmark = pytest.mark.end_to_end

TOKENS = torch.tensor([[5, 9, 13, 7, 21, 8]])


def source_of(model, **settings):
    return find_model_source(ModelSettings.from_dict({"model": model, "device": "cpu", "dtype": "float32", **settings}))


def logits(model):
    with torch.no_grad():
        return model(input_ids=TOKENS).logits


def assert_same_model(one, other):
    torch.testing.assert_close(logits(one), logits(other), atol=2e-4, rtol=0)


def make_adapter(model, folder, **options):
    """Save an adapter that changes the model, and return the model with that adapter."""
    torch.manual_seed(1)
    adapted = get_peft_model(model, LoraConfig(**{"r": 2, "target_modules": ["q_proj", "up_proj"], **options}))
    with torch.no_grad():
        for weight in adapted.parameters():
            if weight.requires_grad:
                weight.add_(torch.randn_like(weight) * 0.1)
    adapted.save_pretrained(folder)
    return adapted.eval()


def mean_nll(model, run, step):
    """Return the model's mean negative log-probability of the tokens that the run sampled at this step."""
    values, masks = zip(*(paper.logprobs(model, group, 1.0) for group in runs.groups(run, step)), strict=True)
    return -torch.cat([value[mask] for value, mask in zip(values, masks, strict=True)]).mean().item()


@pytest.fixture
def base(model_folder, tmp_path):
    return shutil.copytree(model_folder(), tmp_path / "base")


@pytest.fixture(scope="module")
def completions_of_merged():
    """The first case of the next test fills this list, and the others reuse it."""
    return []


@pytest.mark.parametrize("rank", [0, 4])
@pytest.mark.parametrize("place", ["alone", "base"])
def test_an_adapter_trains_as_base_plus_adapter(place, rank, completions_of_merged, base, train, tmp_path):
    adapted = make_adapter(tiny.load_plainly(base), tmp_path / place)
    settings = {"max_steps": 2, "learning_rate": 0.01, "beta": 0.1}
    if not completions_of_merged:
        twin = train("twin", model=families.save(adapted.merge_and_unload(), tmp_path / "merged"))
        completions_of_merged.extend(row["completion"] for row in runs.rollouts(twin))
    run = train(model=tmp_path / place, lora_r=rank, **settings)
    assert runs.metrics(run)[0]["kl"] == pytest.approx(0, abs=1e-6)
    assert [row["completion"] for row in runs.rollouts(run)] == completions_of_merged
    train(model=tmp_path / place, lora_r=rank, **{**settings, "max_steps": 3})
    at_two = source_of(run / "checkpoints/step-2").load(torch.float32)
    assert mean_nll(at_two, run, 3) == pytest.approx(runs.metrics(run)[2]["entropy"], abs=1e-4)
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
    assert mean_nll(adapted, run, 1) == pytest.approx(runs.metrics(run)[0]["entropy"], abs=1e-4)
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
    assert plain == model_fingerprint(base)
    make_adapter(tiny.load_plainly(base), tmp_path / "one")
    make_adapter(tiny.load_plainly(base), tmp_path / "stronger", lora_alpha=64)
    others = [source_of(tmp_path / "one"), source_of(tmp_path / "stronger"), source_of(base, load_in_4bit=True)]
    fingerprints = [other.fingerprint for other in others]
    assert len({plain, *fingerprints}) == 4
    shutil.copytree(tmp_path / "one", base, dirs_exist_ok=True)
    assert source_of(base).fingerprint == fingerprints[0]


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


@pytest.mark.parametrize("dtype", ["auto", "bfloat16"])
def test_a_moved_qlora_adapter_and_a_checkpoint_find_the_rounded_base(dtype, base, train, tmp_path):
    tiny.load_plainly(base).bfloat16().save_pretrained(base)
    run = train(model=base, load_in_4bit=True, lora_r=4, learning_rate=0.01, dtype=dtype)
    for folder in (shutil.copytree(run / "adapter", tmp_path / "moved"), run / "checkpoints/step-1"):
        loaded = source_of(folder).load(torch.float32)
        assert_same_model(loaded, families.load(run / "final"))
        assert loaded.lm_head.weight is loaded.model.embed_tokens.weight


def test_an_adapter_and_a_checkpoint_keep_the_template_of_their_run(train):
    template = "Now: " + tiny.CHATML
    run = train(lora_r=2, chat_template=template)
    for folder in ("adapter", "checkpoints/step-1"):
        assert source_of(run / folder).tokenizer.chat_template == template
