"""Which sequences an agent's requests make, and how an episode ends."""

import asyncio
import math
import random
import time

import numpy
import pytest
import torch
from support import callers
from support.agents import ADD, ask, user

FIRST = [user("one")]


def said(text):
    return {"role": "assistant", "content": text}


def sampled_texts(rollout, tokenizer):
    """Return for each sequence the text of each run of sampled tokens."""
    rows = [{"completion_ids": one.completion.ids, "completion_mask": one.completion.mask} for one in rollout.sequences]
    return [[tokenizer.decode(ids) for kept, ids in callers.turns(row) if kept] for row in rows]


@pytest.mark.parametrize(
    ("template", "end"), [("qwen2_5", "<|im_end|>"), ("llama3_1", "<|eot_id|>"), ("gemma3", "<end_of_turn>")]
)
def test_a_conversation_that_grows_has_the_tokens_that_a_server_would_give_it(template, end, play):
    text = callers.trl_template(template)
    tokenizer = callers.byte_tokenizer(text, callers.control_tokens(text), end=end)

    async def agent(client):
        first = await ask(client, [{"role": "user", "content": [{"type": "text", "text": "one"}]}])
        second = await ask(client, [*FIRST, first, user("two qzbreak")])
        await ask(client, [*FIRST, said(first.content), user("two qzbreak"), second.model_dump(), user("three")])

    rollout = play(agent, "a", "b", "c", tokenizer=tokenizer, system_prompt="be good")
    chat = [{"role": "system", "content": "be good"}, *FIRST, said("a"), user("two qzbreak"), said("b"), user("three")]
    expected = tokenizer.apply_chat_template(chat, add_generation_prompt=True, tokenize=False)
    assert tokenizer.decode(rollout.prompt_ids + rollout.completion.ids) == f"{expected}c{end}"
    assert sampled_texts(rollout, tokenizer) == [[f"{letter}{end}" for letter in "abc"]]
    assert (rollout.conversation.prompt, rollout.conversation.messages) == (FIRST, [*chat[2:], said("c")])


@pytest.mark.parametrize(("template", "end"), [("qwen2_5", "<|im_end|>"), ("llama3_1", "<|eot_id|>")])
def test_a_tools_reply_extends_the_sequence_as_the_template_writes_it(template, end, play):
    text = callers.trl_template(template)
    tokenizer = callers.byte_tokenizer(text, callers.control_tokens(text), end=end)
    turn = callers.READABLE[0] if template == "qwen2_5" else '{"name": "add", "parameters": {"a": 1, "b": 2}}'

    async def agent(client):
        message = await ask(client, FIRST, tools=[ADD])
        reply = {"role": "tool", "tool_call_id": message.tool_calls[0].id, "content": f"3{end}"}
        await ask(client, [*FIRST, message, reply], tools=[ADD])

    rollout = play(agent, turn, "done", tokenizer=tokenizer)
    call = {"type": "function", "function": {"name": "add", "arguments": {"a": 1, "b": 2}}}
    chat = [*FIRST, {**said(""), "tool_calls": [call]}, {"role": "tool", "content": f"3{end}"}]
    expected = tokenizer.apply_chat_template(chat, tools=[ADD], add_generation_prompt=True, tokenize=False)
    assert tokenizer.decode(rollout.prompt_ids + rollout.completion.ids) == f"{expected}done{end}"
    assert sampled_texts(rollout, tokenizer) == [[turn + end, "done" + end]]
    assert rollout.completion.ids.count(tokenizer.eos_token_id) == 3  # The one in the reply is plain text.


def test_a_turn_that_a_stop_string_ended_gets_an_end_token_that_is_not_trained(play, tokenizer):
    async def agent(client):
        await ask(client, [*FIRST, await ask(client, FIRST, stop="."), user("two")])

    rollout = play(agent, "a. b", "c")
    assert sampled_texts(rollout, tokenizer) == [["a.", "c<|im_end|>"]]
    assert tokenizer.decode(rollout.completion.ids).startswith("a.<|im_end|>\n<|im_start|>user\ntwo")


@pytest.mark.parametrize(
    ("second", "options"),
    [
        ([*FIRST, said("edited"), user("two")], {}),
        ([user("other"), said("a"), user("two")], {}),
        ([*FIRST, said("a"), user("two")], {"tools": [ADD]}),
        ([user("two")], {}),
        (FIRST, {}),
    ],
)
def test_any_other_request_starts_a_sequence_with_its_own_prompt(second, options, play, tokenizer):
    async def agent(client):
        await ask(client, FIRST)
        await ask(client, second, **options)

    rollout = play(agent, "a", "b")
    assert sampled_texts(rollout, tokenizer) == [["a<|im_end|>"], ["b<|im_end|>"]] and rollout.length == 4
    if not options:
        expected = tokenizer.apply_chat_template(second, add_generation_prompt=True, return_dict=False)
        assert rollout.more_sequences[0].prompt_ids == expected
    assert rollout.conversation.messages == [said("a"), *({**one, "sequence": 1} for one in [*second, said("b")])]


def test_each_sampled_token_is_in_one_sequence_when_the_agent_branches(play, tokenizer):
    async def agent(client):
        choices = (await client.chat.completions.create(model="m", messages=FIRST, n=2)).choices
        for text in ("left", "right"):
            await ask(client, [*FIRST, choices[1].message, user(text)])

    texts = sampled_texts(play(agent, "a", "b", "c", "d"), tokenizer)
    assert texts == [[f"{letter}<|im_end|>" for letter in sequence] for sequence in ("a", "bc", "d")]


@pytest.mark.parametrize(("limits", "expected"), [((6, 5000), ["abc", "ab", ""]), ((500, 60), ["abc", "abc", ""])])
def test_a_rollout_that_runs_out_of_tokens_gets_empty_answers_and_keeps_its_reward(limits, expected, play):
    async def agent(client):
        messages = list(FIRST)
        for _ in range(3):
            messages += [await ask(client, messages), user("on")]
        assert [message.content for message in messages[1::2]] == expected
        return 0.5

    rollout = play(agent, "abc", limits=limits)
    assert rollout.agent_result.reward == 0.5 and not rollout.completion.finished and rollout.completion.mask[-1]


def test_an_agent_that_never_stops_asking_fails(play):
    async def agent(client):
        while True:
            await ask(client, FIRST)

    assert "keeps asking" in play(agent, "abc", limits=(6, 99), may_fail=True).agent_result.error


@pytest.mark.parametrize(
    ("returned", "reward"),
    [(True, 1), (numpy.float32(0.5), 0.5), (torch.tensor(2), 2), (None, math.nan), ("3", math.nan), ([1], math.nan)],
)
def test_only_a_number_is_a_reward(returned, reward, play):
    async def agent(client):
        return returned

    assert play(agent).agent_result.reward == pytest.approx(reward, nan_ok=True)


def test_rollouts_of_a_group_draw_the_same_game(play):
    async def agent(client):
        return random.random() + numpy.random.rand()

    assert len({rollout.agent_result.reward for rollout in play(agent, rollouts=3)}) == 1


async def _sleeps():
    await asyncio.sleep(60)


async def _blocks():
    time.sleep(1.5)


async def _exits():
    raise SystemExit(3)


async def _cancels():
    raise asyncio.CancelledError


@pytest.mark.parametrize(
    ("trouble", "phrase", "place"),
    [
        (_sleeps, "timeout", "_sleeps"),
        (_blocks, "timeout", ""),
        (_exits, "exit(3)", "_exits"),
        (_cancels, "cancel", ""),
    ],
)
def test_a_rollout_that_goes_wrong_loses_its_tokens_and_the_others_go_on(trouble, phrase, place, play):
    clients = []

    async def agent(client):
        clients.append(client)
        await ask(client, FIRST)
        if client is clients[0]:
            await trouble()
        await ask(client, FIRST)
        return 1

    failed, *others = play(agent, "a", rollouts=3, timeout=0.7, may_fail=True)
    assert phrase in failed.agent_result.error and place in failed.agent_result.traceback
    assert failed.length == 0 and failed.conversation.messages == [said("a")]
    assert [(one.agent_result.reward, one.length) for one in others] == [(1, 4)] * 2


def test_the_models_time_does_not_count_against_the_agent(play, monkeypatch):
    from aapo.sampling.sequence import Sequence

    append_tokens = Sequence.append_tokens
    monkeypatch.setattr(Sequence, "append_tokens", lambda *arguments: time.sleep(0.6) or append_tokens(*arguments))

    async def agent(client):
        await ask(client, [*FIRST, await ask(client, FIRST), user("two")])
        await asyncio.sleep(0.06)

    assert play(agent, "a", timeout=1).conversation.turns == 2
