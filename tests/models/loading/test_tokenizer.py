"""Loading and exporting a tokenizer, and finding the tokens that end a completion."""

import json
import shutil

import pytest
from support import runs, tiny
from tokenizers import Tokenizer
from transformers import AutoTokenizer

import aapo
from aapo.config.base import ModelSettings
from aapo.config.builders import find_model_source
from aapo.prompts.codec import PromptCodec, PromptOptions

TEXT = "what is 12 + 3?\nit is 15."


def source_of(model):
    return find_model_source(ModelSettings.from_dict({"model": model, "device": "cpu"}))


def edit_json(path, **changes):
    path.write_text(json.dumps({**json.loads(path.read_text()), **changes}))


@pytest.fixture
def model(model_folder, tmp_path):
    return shutil.copytree(model_folder(), tmp_path / "model")


@pytest.mark.parametrize("class_name", ["LlamaTokenizerFast", "LlamaTokenizer"])
def test_token_ids_are_those_of_tokenizer_json_whatever_class_is_named(class_name, model, train):
    edit_json(model / "tokenizer_config.json", tokenizer_class=class_name)
    from_file = Tokenizer.from_file(str(model / "tokenizer.json"))
    assert AutoTokenizer.from_pretrained(model)(TEXT)["input_ids"] != from_file.encode(TEXT).ids
    run = train(model=model)
    ids = runs.rollouts(run)[0]["prompt_ids"]
    assert (
        "what is " in from_file.decode(ids)
        and from_file.encode(from_file.decode(ids, skip_special_tokens=False)).ids == ids
    )
    exported = AutoTokenizer.from_pretrained(run / "final")
    assert (
        exported(TEXT)["input_ids"] == from_file.encode(TEXT).ids
        and exported.decode(from_file.encode(TEXT).ids) == TEXT
    )


def test_special_tokens_that_only_the_class_knows_are_kept(model):
    (model / "tokenizer_config.json").write_text('{"tokenizer_class": "GPT2Tokenizer"}')
    assert source_of(model).tokenizer.eos_token == "<|endoftext|>"


@pytest.mark.parametrize("file", ["chat_template.json", "processor_config.json"])
def test_a_template_that_only_the_processor_has_is_used(file, model):
    (model / "chat_template.jinja").unlink()
    (model / file).write_text(json.dumps({"chat_template": tiny.CHATML}))
    assert (
        PromptCodec(source_of(model).tokenizer, [], PromptOptions()).render("hi")
        == "<|im_start|>user\nhi<|im_end|>\n<|im_start|>assistant\n"
    )


@pytest.mark.parametrize(
    ("closing", "ends", "others"),
    [
        ("<|end|>\n", ["<|end|>"], []),
        (" <|unheard_of|>", ["<|unheard_of|>"], []),
        ("{{ '<|return|>' if loop.last else '<|end|>' }}", ["<|return|>"], ["<|end|>"]),  # <|end|> ends only a channel.
        ("\n", [], ["<|end|>"]),
    ],
)
def test_the_token_with_which_a_template_closes_an_answer_ends_a_completion(closing, ends, others, tmp_path):
    tokenizer = tiny.make_tokenizer("{% for m in messages %}{{ m.content }}" + closing + "{% endfor %}")
    tokenizer.add_tokens(ends + others, special_tokens=True)
    source = source_of(tiny.make_model(tmp_path / "model", tokenizer=tokenizer))
    assert set(source.end_ids) == {tiny.END_OF_TEXT, tiny.IM_END, *tokenizer.convert_tokens_to_ids(ends)}


def test_a_given_template_brings_its_end_token_and_is_exported(train, tmp_path):
    tokenizer = tiny.make_tokenizer(template=None)
    tokenizer.add_tokens(["<|over|>"], special_tokens=True)
    template = tiny.CHATML.replace("<|im_end|>", "<|over|>")
    final = train(model=tiny.make_model(tmp_path / "model", tokenizer=tokenizer), chat_template=template) / "final"
    assert AutoTokenizer.from_pretrained(final).chat_template == template
    assert tokenizer.convert_tokens_to_ids("<|over|>") in tiny.load_plainly(final).generation_config.eos_token_id


def test_a_token_beyond_the_embeddings_is_an_error_only_where_it_occurs(model, train, tmp_path):
    tokenizer = tiny.make_tokenizer()
    tokenizer.add_tokens(["<new>"])
    tokenizer.save_pretrained(model)
    assert len(runs.metrics(train(model=model))) == 1
    with pytest.raises(aapo.AapoError, match=r"'<new>', whose id 50 is beyond the 50 embeddings"):
        train("other", model=model, system_prompt="be <new>")
