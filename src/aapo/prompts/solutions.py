"""Turning a row's worked solution into tokens: all of it for supervised training, or its beginning as a hint."""

from collections.abc import Sequence
from itertools import groupby, takewhile
from typing import NamedTuple

from aapo.data.messages import Messages, Prompt, as_messages, with_tools_of
from aapo.data.problems import Problem
from aapo.data.schema.hints import longest_hint_text, solution_text
from aapo.errors import AapoError
from aapo.prompts.codec import PromptCodec
from aapo.utils.console import warn_once


class Demonstration(NamedTuple):
    """One sequence to train on."""

    prompt_ids: list[int]
    completion_ids: list[int]
    mask: list[int]  # This is 1 for each of `completion_ids` that the assistant wrote.


def encode_demonstrations(codec: PromptCodec, problem: Problem) -> list[Demonstration]:
    """Return the token sequences for supervised training on a problem's solution, or on its answer if it has none.

    There are several only if the template renders a turn differently once later turns follow, as when it drops earlier
    reasoning. Raise `AapoError` if the solution cannot be encoded.
    """
    prompt, solution = problem.prompt, problem.solution or problem.answer
    if codec.applies_template(prompt):
        turns = [{"role": "assistant", "content": solution}] if isinstance(solution, str) else solution
        return _encode_turns(codec, prompt, turns)
    if isinstance(solution, list) and (len(solution) > 1 or solution[0].get("tool_calls")):
        raise AapoError("several turns and tool calls need a chat template (set chat_template)")
    text, prompt_ids = codec.render(prompt), next(codec.encode([prompt]))
    start_ids = prompt_ids[: len(prompt_ids) - len(codec.tokenise(text))]  # The tokenizer may add a start token.
    ids = start_ids + codec.tokenise(text + solution_text(solution))
    return [_with_end_token(codec, _split(ids, _common_length(prompt_ids, ids)))]


def _encode_turns(codec: PromptCodec, prompt: Prompt, turns: Messages) -> list[Demonstration]:
    """Return the sequences that train on the assistant's messages in `turns`, which follow the prompt.

    Turns are joined into one sequence where their tokens allow it. As in OpenAI's format, a turn with a `weight` of 0
    is not trained on. Raise if no turn is.
    """
    history, sequences = list(as_messages(prompt)), list[Demonstration]()
    for is_trained, run in groupby(turns, lambda turn: turn["role"] == "assistant" and turn.get("weight") != 0):
        messages = list(run)
        if is_trained:
            turn = _encode_turn(codec, with_tools_of(prompt, history), messages)
            joined = _join(sequences[-1], turn) if sequences else None
            sequences = [*sequences[:-1], joined] if joined else [*sequences, turn]
        history = history + messages
    if not sequences:
        raise AapoError("none of the assistant's turns is to be trained on")
    return sequences


def _encode_turn(codec: PromptCodec, prompt: Messages, reply: Messages) -> Demonstration:
    """Return the sequence that trains on one reply to the prompt, with an end token.

    As in TRL, the completion starts at the first token where the whole chat differs from the prompt alone. Raise if the
    template drops the reply's tool calls, and warn if it drops the start of its text.
    """
    chat = [*prompt, *reply]
    if prompt[-1]["role"] == "assistant" and codec.template and codec.template.allows_prefill:
        chat[len(prompt) - 1 : len(prompt) + 1] = [reply[0] | {"content": prompt[-1]["content"] + reply[0]["content"]}]
    text = codec.render(with_tools_of(prompt, chat), is_complete=True)
    if not text.startswith(codec.render(prompt)):
        warn_once(
            "the chat template opens a turn for sampling in one way, and writes the data's turns in another. "
            "For a reasoning model, give the completions their reasoning, or set chat_template."
        )
    ids = codec.tokenise(text)
    turn = _split(ids, _common_length(next(codec.encode([prompt])), ids))
    written = codec.tokenizer.decode(turn.completion_ids)
    for message in reply:
        if any(call.get("function", call).get("name", "") not in written for call in message.get("tool_calls") or ()):
            raise AapoError("the chat template drops its tool calls (give the rows a tools column, or set tools)")
        first_word = message["content"].replace("<think>", "").split()[:1]
        if first_word and first_word[0] not in written:
            warn_once(
                "the chat template drops the start of some completions, such as their reasoning. Set chat_template."
            )
    return _with_end_token(codec, turn)


def _join(earlier: Demonstration, later: Demonstration) -> Demonstration | None:
    """Return both as one sequence, or None if the later one's prompt does not begin with all of the earlier one.

    The tokens between the two completions are masked out.
    """
    earlier_ids = earlier.prompt_ids + earlier.completion_ids
    if later.prompt_ids[: len(earlier_ids)] != earlier_ids:
        return None
    between = later.prompt_ids[len(earlier_ids) :]
    completion_ids = earlier.completion_ids + between + later.completion_ids
    return Demonstration(earlier.prompt_ids, completion_ids, earlier.mask + [0] * len(between) + later.mask)


def _with_end_token(codec: PromptCodec, sequence: Demonstration) -> Demonstration:
    """Add an end token to a completion that has none, so that the model learns to stop."""
    if not codec.end_ids or not set(sequence.completion_ids).isdisjoint(codec.end_ids):
        return sequence
    end_id = codec.tokenizer.eos_token_id if codec.tokenizer.eos_token_id in codec.end_ids else min(codec.end_ids)
    return Demonstration(sequence.prompt_ids, [*sequence.completion_ids, end_id], [*sequence.mask, 1])


def _split(ids: list[int], prompt_length: int) -> Demonstration:
    """Split the tokens into a prompt of this length and a completion to train on. Raise if either is empty."""
    if not 0 < prompt_length < len(ids):
        raise AapoError("the prompt or the completion has no tokens of its own")
    return Demonstration(ids[:prompt_length], ids[prompt_length:], [1] * (len(ids) - prompt_length))


def longest_hint(codec: PromptCodec, problem: Problem) -> list[int]:
    """Return the tokens of a problem's solution that lie wholly within its `longest_hint_text`."""
    ids = codec.tokenise(solution_text(problem.solution or "").rstrip())
    return ids[: _common_length(ids, codec.tokenise(longest_hint_text(problem)))]


def _common_length(first: Sequence[int], second: Sequence[int]) -> int:
    """Return the length of the longest prefix that the two sequences share."""
    return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], zip(first, second, strict=False)))
