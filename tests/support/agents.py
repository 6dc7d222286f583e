"""Agents, as a user would write them for a deployed model."""

import asyncio
import json
import random

from transformers.utils import get_json_schema

from support.tools import add

ADD = get_json_schema(add)


def user(text):
    return {"role": "user", "content": text}


async def ask(client, messages, **options):
    reply = await client.chat.completions.create(model="any", messages=messages, **options)
    return reply.choices[0].message


def share_of_digits(texts):
    return sum(character.isdigit() for text in texts for character in text) / max(1, sum(map(len, texts)))


async def chats(client, question, **_):
    """Take three turns, of which each extends the conversation."""
    messages, texts = [user(f"{question} {random.randrange(99)}")], []
    for _ in range(3):
        texts.append((await ask(client, messages, max_tokens=4)).content)
        messages += [{"role": "assistant", "content": texts[-1]}, user(f"you said {len(texts[-1])}")]
    return share_of_digits(texts)


async def rewrites(client, question, **_):
    """Extend the conversation once, start afresh from a summary, and then go back to the first conversation."""
    first = await ask(client, [user(question)], max_tokens=4)
    messages = [user(question), first, user("go on")]
    second = await ask(client, messages, max_tokens=4)
    aside = await ask(client, [user(f"in short {len(second.content)}")], max_tokens=4)
    last = await ask(client, [*messages, second, user(f"so {len(aside.content)}")], max_tokens=4)
    return share_of_digits([one.content for one in (first, second, aside, last)])


async def fans_out(client, question, **_):
    """Ask three things at once, and extend each of the three conversations."""

    async def follow_up(text):
        answer = await ask(client, [user(text)], max_tokens=3)
        return (await ask(client, [user(text), answer, user("sure?")], max_tokens=3)).content

    return share_of_digits(await asyncio.gather(*(follow_up(f"{question} {part}") for part in "abc")))


async def calls_tools(client, question, **_):
    messages = [user(question)]
    for _ in range(3):
        messages.append(message := await ask(client, messages, tools=[ADD], max_tokens=6))
        if not message.tool_calls:
            break
        for call in message.tool_calls:
            reply = add(**json.loads(call.function.arguments))
            messages.append({"role": "tool", "tool_call_id": call.id, "content": str(reply)})
    return len(messages) / 9


async def fails_on_sevens(client, question, **_):
    text = (await ask(client, [user(question)], max_tokens=2)).content
    if text.startswith("7"):
        raise KeyError("unlucky")
    return share_of_digits([text])


async def only_asks(client, question):
    await ask(client, [user(question)], max_tokens=6)
