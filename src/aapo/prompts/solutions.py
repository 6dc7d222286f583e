"""Turning a row's worked solution into tokens: all of it for supervised training, or its beginning as a hint."""

import re
from collections.abc import Sequence
from itertools import groupby, takewhile
from typing import NamedTuple

from aapo.data.messages import Messages, Prompt, as_messages, with_tools_of
from aapo.data.problems import Problem
from aapo.data.schema.solutions import extract_final_value
from aapo.errors import AapoError
from aapo.prompts.codec import PromptCodec
from aapo.utils.console import warn_once


class Demonstration(NamedTuple):
    """One sequence to train on."""

    prompt_ids: list[int]
    completion_ids: list[int]
    mask: list[int]  # This is 1 for each of `completion_ids` that the assistant wrote.


def encode_demonstrations(codec: PromptCodec, problem: Problem) -> list[Demonstration]:
    """Return the sequences that teach a problem's solution. There are several only if the template rewrites history."""
    prompt, solution = problem.prompt, problem.solution
    assert solution is not None
    if codec.applies_template(prompt):
        turns = [{"role": "assistant", "content": solution}] if isinstance(solution, str) else solution
        return _encode_turns(codec, prompt, turns)
    if isinstance(solution, list) and (len(solution) > 1 or solution[0].get("tool_calls")):
        raise AapoError("several turns and tool calls need a chat template (set chat_template)")
    text, prompt_ids = codec.render(prompt), next(codec.encode([prompt]))
    start_ids = prompt_ids[: len(prompt_ids) - len(codec.tokenise(text))]  # The tokenizer may add a start token.
    ids = start_ids + codec.tokenise(text + _text_of(solution))
    if codec.end_id is not None and ids[-1] != codec.end_id:
        ids.append(codec.end_id)
    return [_split(ids, _common_length(prompt_ids, ids))]


def _encode_turns(codec: PromptCodec, prompt: Prompt, turns: Messages) -> list[Demonstration]:
    """Encode each of the assistant's turns after the very prompt that it would be sampled from."""
    history, sequences = list(as_messages(prompt)), list[Demonstration]()
    for is_assistant, run in groupby(turns, lambda message: message["role"] == "assistant"):
        messages = list(run)
        if not is_assistant:
            history += messages
            continue
        before = next(codec.encode([with_tools_of(prompt, history)]))
        history += messages
        text = codec.render(with_tools_of(prompt, history), is_complete=True)
        if messages[-1]["content"].strip()[:40].removeprefix("<think>").strip() not in text:
            warn_once("the chat template drops part of some completions, such as their reasoning. See chat_template.")
        ids = codec.tokenise(text)
        turn = _split(ids, _common_length(before, ids))
        earlier = sequences[-1].prompt_ids + sequences[-1].completion_ids if sequences else None
        if earlier and turn.prompt_ids[: len(earlier)] == earlier:
            prompt_ids, _, mask = sequences.pop()
            between = [0] * (len(turn.prompt_ids) - len(earlier))
            turn = Demonstration(prompt_ids, ids[len(prompt_ids) :], mask + between + turn.mask)
        sequences.append(turn)
    return sequences


def _split(ids: list[int], prompt_length: int) -> Demonstration:
    if not 0 < prompt_length < len(ids):
        raise AapoError("the prompt or the completion has no tokens of its own")
    return Demonstration(ids[:prompt_length], ids[prompt_length:], [1] * (len(ids) - prompt_length))


def longest_hint(codec: PromptCodec, problem: Problem) -> list[int]:
    """Return the tokens of a problem's solution that come before its final answer is first written."""
    text = _text_of(problem.solution or "")
    final_value = extract_final_value(text).text
    answers = [answer for answer in (*problem.golds, final_value) if answer and answer != text.strip()]
    starts = [match.start() for answer in answers if (match := re.search(_pattern_of(answer), text))]
    # Where the answer cannot be found, it is taken to be in the last line or sentence.
    end = min(starts, default=max(text.rstrip().rfind("\n") + 1, text.rstrip().rfind(". ") + 1))
    ids = codec.tokenise(text)
    return ids[: _common_length(ids, codec.tokenise(text[:end]))]


def _pattern_of(answer: str) -> str:
    """Return a pattern for an answer that is not part of a longer number or word. 1000 matches 1,000 too."""
    if re.fullmatch(r"\d[\d,]*", answer):
        return rf"(?<!\d){',?'.join(answer.replace(',', ''))}(?!\d)"
    return rf"(?i)(?<![a-z0-9]){re.escape(answer)}(?![a-z0-9])"


def _text_of(solution: Prompt) -> str:
    return solution if isinstance(solution, str) else solution[-1]["content"]


def _common_length(first: Sequence[int], second: Sequence[int]) -> int:
    return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], zip(first, second, strict=False)))
