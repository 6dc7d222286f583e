"""What an agent's real OpenAI client gets from the server."""

import json
import socket
from urllib.parse import urlsplit

import openai
import psutil
import pytest
from support import callers
from support.agents import ADD, ask, user

HELLO = [user("hello")]


def test_a_completion_has_the_text_the_finish_reason_and_the_usage(play):
    async def agent(client):
        assert isinstance(client, openai.AsyncOpenAI)
        (model,) = (await client.models.list()).data
        reply = await client.chat.completions.create(model=model.id, messages=HELLO)
        openai.types.chat.ChatCompletion.model_validate(reply.model_dump())
        assert (reply.choices[0].message.content, reply.choices[0].finish_reason) == (" hi é ", "stop")
        assert (reply.usage.prompt_tokens, reply.usage.completion_tokens) == (24, 8)

    assert len(play(agent, " hi é ").prompt_ids) == 24


@pytest.mark.parametrize(
    ("options", "content", "reason", "sampled"),
    [
        ({"stop": "ne"}, "o", "stop", "one"),
        ({"stop": ["three", "two"]}, "one ", "stop", "one two"),
        ({"max_tokens": 5}, "one t", "length", "one t"),
        ({"max_completion_tokens": 2, "stop": None}, "on", "length", "on"),
    ],
)
def test_stop_strings_and_limits_end_the_turn_and_all_its_tokens_are_kept(
    options, content, reason, sampled, play, tokenizer
):
    async def agent(client):
        (choice,) = (await client.chat.completions.create(model="m", messages=HELLO, **options)).choices
        assert (choice.message.content, choice.finish_reason) == (content, reason)

    assert tokenizer.decode(play(agent, "one two three").completion.ids) == sampled


def test_a_stream_adds_up_to_the_whole_answer(play):
    async def agent(client):
        options = {"model": "m", "messages": HELLO, "tools": [ADD], "stream_options": {"include_usage": True}}
        chunks = [chunk async for chunk in await client.chat.completions.create(**options, stream=True)]
        assert "".join(choice.delta.content or "" for chunk in chunks for choice in chunk.choices) == "a\n\nb\u2028c"
        assert chunks[-2].choices[0].finish_reason == "stop" and chunks[-1].usage.completion_tokens == 9
        options["tools"] = [{**ADD, "function": {**ADD["function"], "strict": True}}]
        async with client.chat.completions.stream(**options) as stream:
            (choice,) = (await stream.get_final_completion()).choices
        calls = [(call.function.name, json.loads(call.function.arguments)) for call in choice.message.tool_calls]
        assert calls == [("add", {"a": 1, "b": 2}), ("add", {"a": 30, "b": 4})] and choice.finish_reason == "tool_calls"
        return 1

    assert play(agent, "a\n\nb\u2028c", "".join(callers.READABLE[:2])).agent_result.reward == 1


def test_calls_are_read_only_where_tools_are_offered_and_a_malformed_one_stays_text(play):
    async def agent(client):
        bare = {"type": "function", "function": {"name": "add"}}
        message = await ask(client, HELLO, tools=[bare])
        assert message.content is None and message.tool_calls[0].function.name == "add"
        for options in ({}, {"tools": [ADD], "tool_choice": "none"}):
            message = await ask(client, HELLO, **options)
            assert (message.content, message.tool_calls) == (callers.READABLE[0], None)
        message = await ask(client, HELLO, tools=[ADD])
        assert (message.content, message.tool_calls) == (callers.MALFORMED, None)

    conversation = play(agent, *[callers.READABLE[0]] * 3, callers.MALFORMED).conversation
    assert (conversation.turns, conversation.calls, conversation.failures) == (4, 2, 1)


@pytest.mark.parametrize(("template", "content"), [("qwen3", "four"), ("qwen2_5", "<think>hm</think>four")])
def test_reasoning_leaves_the_content_only_for_a_reasoning_model(template, content, play):
    async def agent(client):
        message = await ask(client, HELLO)
        assert message.content == content
        assert getattr(message, "reasoning_content", None) == ("hm" if template == "qwen3" else None)

    tokenizer = callers.byte_tokenizer(callers.trl_template(template))
    assert play(agent, "<think>hm</think>four", tokenizer=tokenizer).conversation.answer == "four"


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"tool_choice": "required", "tools": [ADD]}, "cannot be forced"),
        ({"response_format": {"type": "json_object"}}, "Remove response_format"),
        ({"messages": []}, "messages: List should have at least 1"),
        ({"messages": [{"role": "wizard", "content": "x"}]}, "messages.0.role"),
        ({"messages": [user([{"type": "image_url", "image_url": {"url": "x"}}])]}, "only text"),
        ({"tools": [{"type": "function"}]}, "tools.0.function"),
        ({"max_tokens": 0}, "max_tokens"),
        ({"messages": [user("x" * 6000)]}, "raise max_prompt_length"),
    ],
)
def test_a_request_that_cannot_be_served_gets_its_reason_and_the_next_works(options, phrase, play):
    async def agent(client):
        with pytest.raises(openai.BadRequestError, match=phrase):
            await client.chat.completions.create(**{"model": "m", "messages": HELLO, **options})
        await ask(client, HELLO)

    assert play(agent, "fine").conversation.answer == "fine"


def test_sampling_settings_of_a_request_get_one_notice(play, capsys):
    async def agent(client):
        await ask(client, HELLO, presence_penalty=2, user="me")

    play(agent, "fine", rollouts=3)
    printed = capsys.readouterr().err
    assert printed.count("presence_penalty, which has no effect") == 1 and "user" not in printed


def test_each_rollout_has_its_own_key_on_loopback_and_the_server_ends_with_them(play, monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", "http://127.0.0.1:9")
    seen = []

    async def agent(client):
        port = urlsplit(str(client.base_url)).port
        listening = [one.laddr for one in psutil.Process().net_connections() if one.status == "LISTEN"]
        assert [address.ip for address in listening if address.port == port] == ["127.0.0.1"]
        with pytest.raises(openai.AuthenticationError):
            await ask(client.with_options(api_key="guess"), HELLO)
        with pytest.raises(openai.NotFoundError, match="Only chat completions"):
            await client.responses.create(model="m", input="x")
        await ask(client, HELLO)
        seen.append((port, client.api_key))

    play(agent, "fine", rollouts=3)
    assert len({key for _, key in seen}) == 3
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", seen[0][0]))
