"""Parsing the well-formed and malformed calls that a model may write, under real chat templates."""

import json
from functools import cache
from typing import Literal

import pytest
from hypothesis import given, strategies
from support import callers
from support.tools import add, shout

from aapo.tools.calls import ToolCall

pytest.importorskip("trl")


def typed(
    flag: bool = True,
    note: str | None = "",
    items: list[int] | int = 0,
    words: list[str] | str = "",
    text: str = "",
    mode: Literal["None", "all"] | None = None,
):
    """Take one of each.

    Args:
        flag: One.
        note: One.
        items: One.
        words: One.
        text: One.
        mode: One.
    """


def hermes(name, **arguments):
    return callers.call(name, **arguments)


def qwen(name, **arguments):
    parameters = "".join(f"<parameter={key}>\n{value}\n</parameter>\n" for key, value in arguments.items())
    return f"<tool_call>\n<function={name}>\n{parameters}</function>\n</tool_call>"


def glm(name, **arguments):
    pairs = "".join(f"<arg_key>{key}</arg_key>\n<arg_value>{value}</arg_value>\n" for key, value in arguments.items())
    return f"<tool_call>{name}\n{pairs}</tool_call>"


def llama(name, **arguments):
    return json.dumps({"name": name, "parameters": arguments})


def harmony(name, **arguments):
    return f"<|channel|>commentary to=functions.{name} <|constrain|>json<|message|>{json.dumps(arguments)}"


WRITERS = {"qwen3": hermes, "qwen3_5_nothink": qwen, "glm4moe": glm, "llama3_1": llama, "gptoss": harmony}
ENDS = {"glm4moe": "<|observation|>", "llama3_1": "<|eot_id|>", "gptoss": "<|call|>", "gemma4": "<|tool_response>"}
ENDS["deepseek_r1_distill"] = "<｜end▁of▁sentence｜>"
ADD = ToolCall("add", {"a": 1, "b": 2})


@cache
def parser_for(family, with_response_template=False):
    """Return a function that parses the text of a turn under this family's chat template."""
    call_format = callers.call_format(
        family, ENDS.get(family, "<|im_end|>"), [add, shout, typed], with_response_template
    )
    tokenizer, prompt = call_format.tokenizer, next(call_format.codec.encode(["Well?"]))

    def parse(text, has_end_token=True, has_ended=True):
        ids = tokenizer.encode(text) + ([tokenizer.eos_token_id] if has_end_token and has_ended else [])
        return call_format.parse_turn(ids, prompt[-60:], has_ended)

    return parse


with_and_without_response_template = pytest.mark.parametrize("with_response_template", [False, True])


@with_and_without_response_template
@pytest.mark.parametrize("family", ["qwen3_5_nothink", "glm4moe"])
def test_markup_gives_typed_values(family, with_response_template):
    for name, written, expected in [
        ("flag", "false", False),
        ("flag", '"false"', "false"),  # Validation converts this one later.
        ("flag", "FALSE", False),
        ("flag", " True ", True),
        ("note", "null", None),
        ("note", "None", None),
        ("note", "12", "12"),
        ("items", "[1, 2]", [1, 2]),
        ("items", "3", 3),
        ("items", "1,000", "1,000"),
        ("words", "['a', 'b']", ["a", "b"]),
        ("words", "true", "true"),
        ("text", "null", "null"),
        ("text", '  "[1]"\n', '  "[1]"\n'),
        ("mode", "None", "None"),
    ]:
        (call,) = parser_for(family, with_response_template)(WRITERS[family]("typed", **{name: written})).calls
        assert repr(call.arguments) == repr({name: expected})


PIECES = ["<tool_call>", "</tool_call>", "<think>", "</think>", "<|end|>", "<|message|>", '"}', "\n", " a", "\\1"]


@with_and_without_response_template
@pytest.mark.parametrize("family", WRITERS)
@given(pieces=strategies.lists(strategies.sampled_from(PIECES), max_size=5))
def test_an_argument_may_hold_any_tag(family, with_response_template, pieces):
    text = "".join(pieces)
    turn = parser_for(family, with_response_template)(WRITERS[family]("shout", text=text))
    assert (turn.calls, turn.content) == ([ToolCall("shout", {"text": text})], "")


@pytest.mark.parametrize("family", WRITERS)
def test_an_argument_may_hold_a_whole_call(family):
    write = WRITERS[family]
    for text in (write("add", a=1, b=2), "end it with </parameter> or </arg_value> please"):
        turn = parser_for(family)(write("shout", text=text) + write("add", a=1, b=2))
        assert turn.calls == [ToolCall("shout", {"text": text}), ADD]


@with_and_without_response_template
@pytest.mark.parametrize(("family", "tag"), [("qwen3_5_nothink", "</parameter>"), ("glm4moe", "</arg_value>")])
def test_an_unclosed_parameter_is_an_error_and_spares_the_next_call(family, tag, with_response_template):
    whole = WRITERS[family]("add", a=1, b=2)
    for name, broken in [("a", whole.replace(tag, "", 1)), ("b", "".join(whole.rsplit(tag, 1)))]:
        first, second = parser_for(family, with_response_template)(broken + whole).calls
        assert f"the parameter '{name}' is not closed" in first.error and second == ADD


@with_and_without_response_template
@pytest.mark.parametrize("thought", ["", "<|channel|>analysis<|message|>Hm.<|end|><|start|>assistant"])
@pytest.mark.parametrize(
    "header",
    [
        " to=functions.add<|channel|>commentary json",
        " to=functions.add<|channel|>commentary <|constrain|>json",
        "<|channel|>commentary to=functions.add",
        "<|channel|>commentary to=functions.add<|constrain|>json",
        "<|channel|>analysis to=functions.add code",
        "<|channel|>commentary<|message|>Adding.<|end|><|start|>assistant<|channel|>commentary to=functions.add json",
    ],
)
def test_gpt_oss_may_name_the_recipient_anywhere_in_the_header(header, thought, with_response_template):
    turn = parser_for("gptoss", with_response_template)(f'{thought}{header}<|message|>{{"a": 1, "b": 2}}')
    assert (turn.calls, turn.content, "Hm." in turn.reasoning) == ([ADD], "", bool(thought))


@with_and_without_response_template
def test_gpt_oss_answers_in_the_final_channel(with_response_template):
    text = "<|channel|>analysis<|message|>No to=functions.add.<|end|><|start|>assistant<|channel|>final<|message|>3"
    turn = parser_for("gptoss", with_response_template)(text, has_end_token=False)
    assert (turn.calls, turn.answer, turn.reasoning) == ([], "3", "No to=functions.add.")


@with_and_without_response_template
def test_a_gpt_oss_call_without_a_recipient_is_a_failure(with_response_template):
    (call,) = parser_for("gptoss", with_response_template)('<|channel|>commentary<|message|>{"a": 1, "b": 2}').calls
    assert "to=functions.NAME" in call.error


@pytest.mark.parametrize("family", ["deepseek_r1_distill", "olmo3_think", "qwen3_thinking_2507"])
def test_a_template_may_open_the_reasoning(family):
    parse = parser_for(family)
    call = hermes("add", a=1, b=2)
    assert parse(f"Hm.</think>\n{call}").calls == [ADD]
    turn = parse(f"3, by {call}</think>3")
    assert (turn.calls, turn.answer, turn.reasoning) == ([], "3", f"3, by {call}")
    assert parse(f"Hm. {call}").calls == [ADD]  # The model has ended its turn, and waits for a reply.
    turn = parse(f"Perhaps {call}, or 3", has_ended=False)
    assert (turn.calls, turn.answer) == ([], "")


LOOKS_LIKE_A_CALL = [
    "<tool_call>",
    "<tool_call>add(1, 2)</tool_call>",
    "add(1, 2)</tool_call>",
    '<tool_call>{"name": "add", "arguments": {"a": 1, "b": 2}} and so on</tool_call>',
    "<function=add>\n<parameter=a>\n1\n</parameter>\n</function>",
    '```json\n{"name": "add", "arguments": {"a": 1, "b": 2}}\n```',
    "{'name': 'add', 'parameters': {'a': 1, 'b': 2}}",
    '{"parameters": {"a": 1, "b": 2}, "name": "add"',
    '{"name": "add", "param',
    "<|python_tag|>add.call(a=1)",
    '[TOOL_CALLS]add[ARGS]{"a": 1}',
    "<function_calls>add(a=1, b=2)</function_calls>",
    "<｜tool▁calls▁begin｜><｜tool▁call▁begin｜>function<｜tool▁sep｜>add",
    "<|tool_call>call:{a:1}<tool_call|>",
    "<|tool_call_start|>[add<|tool_call_end|>",
    " to=functions.add<|channel|>commentary json<|message|>{1, 2}",
    '{"tool": "add", "args": {"a": 1}}',
    '{"name": "subtract", "arguments": {"a": 1',
    '<invoke name="add">',
    "[add(a=1, b=2)]",
]
ANSWERS = ['{"name": "Ada", "age": 36}', '{"name": "add", "sign": "+"}', "I call the tool add.", "List<ToolCall> a"]
PARSERS = [(family, False) for family in WRITERS] + [(family, True) for family in (*WRITERS, "gemma4", "lfm2_2_5")]


@pytest.mark.parametrize(("family", "with_response_template"), PARSERS)
def test_what_looks_like_a_call_and_cannot_be_parsed_is_a_failure(family, with_response_template):
    parse = parser_for(family, with_response_template)
    opening = "<|channel|>final<|message|>" if family == "gptoss" else ""
    for text in LOOKS_LIKE_A_CALL:
        turn = parse(f"{opening}It is 3. {text}", has_end_token=False)
        assert turn.calls and all(call.error for call in turn.calls) and not turn.answer, text
    for text in ANSWERS:
        turn = parse(opening + text, has_end_token=False)
        assert (turn.calls, turn.answer) == ([], text)
