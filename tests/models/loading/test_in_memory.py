"""Loaded models, tokenizers and peft configs given in place of names, as TRL's scripts give them."""

import pytest
import torch
from peft import IA3Config, LoraConfig, PeftModel, get_peft_model
from support import families, runs, tiny
from transformers import AutoModelForCausalLM, AutoTokenizer, BitsAndBytesConfig

import aapo

pytestmark = pytest.mark.end_to_end

GRPO = {"algorithm": "grpo"}  # AAPO would seed the reference's samples with the fingerprint of the model's files.


def test_a_loaded_model_trains_as_it_is_in_memory_and_resumes(train, small, tmp_path):
    model = tiny.load_plainly(small["model"])
    with torch.no_grad():
        model.model.norm.weight.mul_(0.5)
    before = {name: weight.clone() for name, weight in model.state_dict().items()}
    train(model=model, **GRPO)
    run = train(model=model, max_steps=2, **GRPO)
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)
    runs.assert_same_run(run, train("twin", model=families.save(model, tmp_path / "saved"), max_steps=2, **GRPO))


@pytest.mark.parametrize("is_loaded", [False, True])
def test_processing_class_writes_the_prompts_and_is_exported(is_loaded, train, small):
    tokenizer = tiny.make_tokenizer(tiny.CHATML.replace("assistant", "tutor"))
    run = train(model=families.build("llama") if is_loaded else small["model"], processing_class=tokenizer)
    assert tokenizer.decode(runs.rollouts(run)[0]["prompt_ids"]).endswith("tutor\n")
    assert AutoTokenizer.from_pretrained(run / "final").chat_template == tokenizer.chat_template


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("options", [{}, {"use_rslora": True, "modules_to_save": ["lm_head"]}], ids=str)
def test_peft_config_decides_the_adapter(options, train, small):
    run = train(peft_config=LoraConfig(r=3, lora_alpha=6, lora_dropout=0.1, **options))
    config = LoraConfig.from_pretrained(run / "adapter")
    assert (config.r, config.lora_alpha, config.target_modules) == (3, 6, {"q_proj", "v_proj"})
    assert config.use_rslora == bool(options)
    families.assert_right_adapter(run, run.parent / small["model"])


@pytest.mark.parametrize("four_bit", [False, True])
def test_the_adapter_of_a_peft_model_is_trained_further(four_bit, train, small):
    options = {"quantization_config": BitsAndBytesConfig(load_in_4bit=True)} if four_bit else {}
    base = AutoModelForCausalLM.from_pretrained(small["model"], **options)
    model = get_peft_model(base, LoraConfig(r=2, init_lora_weights=False))
    run = train(model=model, learning_rate=1e-6)
    tokens = torch.tensor([[5, 9, 13, 7]])
    torch.testing.assert_close(
        tiny.load_plainly(run / "final")(tokens).logits, model.train()(tokens).logits, atol=2e-3, rtol=0
    )
    assert PeftModel.from_pretrained(tiny.load_plainly(small["model"]), run / "adapter").peft_config["default"].r == 2


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        (lambda: {"model": torch.nn.Linear(2, 2)}, "model of transformers"),
        (lambda: {"model": families.build("llama")}, "processing_class"),
        (lambda: {"peft_config": IA3Config()}, "LoraConfig"),
        (lambda: {"peft_config": LoraConfig(init_lora_weights=False)}, "init_lora_weights"),
    ],
)
def test_unusable_objects_are_refused(given, advice, train):
    with pytest.raises(aapo.AapoError, match=advice):
        train(**given())


def test_a_loaded_model_is_evaluated_as_its_folder_is(model_folder, problems, tmp_path):
    for name, model in {"object": tiny.load_plainly(model_folder()), "folder": model_folder()}.items():
        aapo.evaluate(model, problems, max_completion_length=8, output_dir=name)
    assert runs.rows(tmp_path / "object/samples/problems.jsonl") == runs.rows(
        tmp_path / "folder/samples/problems.jsonl"
    )
