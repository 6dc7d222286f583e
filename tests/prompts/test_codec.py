import datetime
import json
from importlib.util import find_spec
from pathlib import Path

import pytest
from support import runs, tiny

import aapo
from aapo.config.base import ModelSettings
from aapo.data.io.sources import Location
from aapo.data.loading import load_problems
from aapo.prompts.codec import PromptCodec, PromptOptions

READY = "<|im_start|>user\nhi<|im_end|>\n<|im_start|>assistant\n"


def encode(prompt, system_prompt=None, **tokenizer):
    codec = PromptCodec(tiny.make_tokenizer(**tokenizer), [tiny.IM_END], PromptOptions(system_prompt))
    return next(codec.encode([prompt])), codec


@pytest.mark.parametrize("template", ["<s>" + tiny.CHATML, None])
@pytest.mark.parametrize("prompt", ["hi", READY, "<s>" + READY, [{"role": "user", "content": "hi"}]])
def test_there_is_exactly_one_start_token(template, prompt):
    ids, _ = encode(prompt, template=template, adds_start=True)
    assert ids[0] == tiny.START and ids.count(tiny.START) == 1


@pytest.mark.parametrize("prompt", ["hi", READY, [{"role": "user", "content": READY}]])
def test_a_prompt_is_templated_once(prompt):
    ids, codec = encode(prompt)
    assert codec.tokenizer.decode(ids) == READY


def test_a_rows_own_system_message_wins():
    _, codec = encode("hi", "ours")
    assert codec.render("hi") == "<|im_start|>system\nours<|im_end|>\n" + READY
    own = [{"role": "system", "content": "own"}, {"role": "user", "content": "hi"}]
    assert codec.render(own) == "<|im_start|>system\nown<|im_end|>\n" + READY


def test_text_keeps_think_tags_and_loses_end_tokens():
    codec = PromptCodec(tiny.make_tokenizer(), [tiny.END_OF_TEXT], PromptOptions())
    ids = codec.tokenizer("<think>a .\n</think>\nb<|im_end|><|endoftext|>")["input_ids"]
    assert codec.decode(ids) == "<think>a .\n</think>\nb"


def test_an_overlong_prompt_is_left_out_and_counted(train, capsys):
    rows = [{"question": "a" * size, "answer": "1"} for size in (5, 100, 6)]
    run = train(dataset=rows, prompts_per_step=4)
    assert "left out 1 row (row 2): the prompt has over 64 tokens" in capsys.readouterr().err
    tokenizer = tiny.make_tokenizer()
    assert {tokenizer.decode(row["prompt_ids"]) for row in runs.rollouts(run)} == {
        READY.replace("hi", "a" * size) for size in (5, 6)
    }
    with pytest.raises(aapo.AapoError, match=r"no usable problem.*max_prompt_length"):
        train("other", dataset=rows[1:2])


def test_a_question_that_mentions_a_marker_is_still_templated():
    _, codec = encode("hi")
    assert codec.render("what is [INST]?") == READY.replace("hi", "what is [INST]?")


def test_prompts_templated_for_another_model_get_a_notice(capsys):
    as_sent({"prompt": "[INST] hi [/INST]"}, tiny.CHATML)
    assert "this model does not know their [INST]" in capsys.readouterr().err


def codec_of(template=tiny.CHATML, **settings):
    return PromptCodec(
        tiny.make_tokenizer(template), [], ModelSettings.from_dict({"model": "m", **settings}).select(PromptOptions)
    )


PARTS = "{% for part in m.content %}{% if part.type == 'text' %}{{ part.text }}{% endif %}{% endfor %}"
DATED = "{{ strftime_now('%d.%m.%Y %H%M') }}" + tiny.CHATML


@pytest.mark.parametrize(
    "content",
    [
        PARTS,
        "{{ m.content[0].text }}",
        "{{ '' + m.content[0]['text'] }}",
        "{% if m.role == 'system' %}{{ m.content }}{% else %}" + PARTS + "{% endif %}",
        "{% if m.role == 'system' %}{{ m.content[0].text }}{% else %}{{ m.content }}{% endif %}",
    ],
)
def test_a_template_that_wants_parts_keeps_the_question(content):
    codec = codec_of(tiny.CHATML.replace("{{ m.content }}", content), system_prompt="be brief")
    assert codec.render("hi") == "<|im_start|>system\nbe brief<|im_end|>\n" + READY


def test_a_template_that_loses_a_message_gets_an_error_or_one_warning(capsys):
    with pytest.raises(aapo.AapoError, match="leaves the question out"):
        codec_of(tiny.CHATML.replace("m.content", "m.text")).render("a")
    codec = codec_of(tiny.CHATML.replace("in messages", "in messages if m.role != 'system'"), system_prompt="s")
    assert codec.render("hi") == codec.render("hi") == READY
    assert capsys.readouterr().err.count("leaves the system message out") == 1


def test_a_processors_template_file_is_found(tmp_path):
    tokenizer = tiny.make_tokenizer(None)
    tokenizer.name_or_path = str(tmp_path)
    (tmp_path / "chat_template.json").write_text(json.dumps({"chat_template": tiny.CHATML}))
    assert PromptCodec(tokenizer, [], PromptOptions()).render("hi") == READY


def test_a_templates_date_comes_from_a_setting_and_not_the_clock(monkeypatch):
    monkeypatch.setattr("transformers.utils.chat_template_utils.datetime", None)
    assert codec_of(DATED).render("hi") == "01.01.2026 0000" + READY
    assert codec_of(DATED, template_date=datetime.date(2031, 5, 6)).render("hi") == "06.05.2031 0000" + READY
    with pytest.raises(aapo.AapoError, match="Write it as"):
        codec_of(template_date="6/5/2031")


def test_a_misspelt_template_argument_is_an_error(capsys):
    template = "{% if mood is not defined %}{% set mood = 'calm' %}{% endif %}{% generation %}{{ mood }}"
    template += "{% endgeneration %}" + tiny.CHATML
    assert codec_of(template, chat_template_kwargs={"mood": "glad"}).render("hi") == "glad" + READY
    with pytest.raises(aapo.AapoError, match=r"'mod'.*Did you mean 'mood'"):
        codec_of(template, chat_template_kwargs={"mod": "glad"})
    with pytest.raises(aapo.AapoError, match="enable_thinkng"):
        codec_of(chat_template_kwargs={"enable_thinkng": False})
    codec_of(chat_template_kwargs={"enable_thinking": False})
    assert "has no effect" in capsys.readouterr().err


def test_a_template_is_given_as_text_or_as_a_file(tmp_path):
    template = "q: {{ messages[-1].content }}\na:"
    (tmp_path / "t.jinja").write_text(template, encoding="utf-16")
    (tmp_path / "t.json").write_text(json.dumps({"chat_template": template}))
    for given in (template, "t.jinja", tmp_path / "t.json"):
        assert codec_of(chat_template=given).render("hi") == "q: hi\na:"
    with pytest.raises(aapo.AapoError, match="a file that exists"):
        codec_of(chat_template="t.jinj")
    with pytest.raises(aapo.AapoError, match="TemplateSyntaxError"):
        codec_of(chat_template="{% if %}").render("hi")


def test_published_templates_keep_the_question_and_recognise_their_own_output():
    paths = sorted(Path(find_spec("trl").origin).with_name("chat_templates").glob("*.jinja"))
    newest = {path.stem.split("_v")[0]: path for path in paths if "training" not in path.stem}
    assert len(newest) > 20
    tokenizer = tiny.make_tokenizer()
    for path in newest.values():
        codec = PromptCodec(tokenizer, [], PromptOptions(chat_template=path.read_text()))
        text = codec.render("What is 6 x 7?")
        assert text.count("What is 6 x 7?") == 1 and "'type'" not in text, path.name
        for rendered in (text, text.removeprefix("<s>"), text + "Let me see"):
            assert codec.render(rendered) == rendered, path.name
        assert codec.render("<b>Why</b> [x]?") == text.replace("What is 6 x 7?", "<b>Why</b> [x]?"), path.name


def as_sent(row, template):
    codec = PromptCodec(tiny.make_tokenizer(), [tiny.IM_END], PromptOptions(chat_template=template))
    data = load_problems(Location([row]), needs_answer=False)
    codec.drop_overlong(data, 1000, "")
    return codec.render(data.problems[0].prompt)


def test_with_no_template_a_question_keeps_its_spaces_among_other_columns():
    row = {"system": "s", "context": "p", "question": " q\n"}
    assert as_sent(row, "none") == "s\n\np\n\n q\n"
    assert "user\np\n\nq<|im_end|>" in as_sent(row, tiny.CHATML)


@pytest.mark.parametrize("head", ["### User:\n", "User: "])
def test_text_rendered_without_a_generation_prompt_is_not_wrapped_again(head):
    template = head + "{{ messages[0].content }}\n\n{{ 'Bot:' if add_generation_prompt }}"
    assert as_sent({"prompt": f"{head}hi\n\n"}, template) == f"{head}hi\n\n"
    assert as_sent({"prompt": "hi\n\n"}, template) == f"{head}hi\n\nBot:"
