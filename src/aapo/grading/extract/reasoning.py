"""Telling a model's reasoning from its reply."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple


class Markers(NamedTuple):
    opening: str
    closing: str


THINK = Markers("<think>", "</think>")
KNOWN = (
    THINK,
    Markers("[THINK]", "[/THINK]"),  # Mistral
    Markers("<|channel|>analysis", "<|channel|>final<|message|>"),  # gpt-oss
    Markers("<|channel|>commentary", "<|channel|>final<|message|>"),
    Markers("<|channel>thought", "<channel|>"),  # Gemma 4
    Markers("<|START_THINKING|>", "<|END_THINKING|>"),
    Markers("<|begin_of_thought|>", "<|end_of_thought|>"),
    Markers("<seed:think>", "</seed:think>"),
    Markers("◁think▷", "◁/think▷"),
    Markers("<thinking>", "</thinking>"),
    Markers("<thought>", "</thought>"),
    Markers("<reasoning>", "</reasoning>"),
)
_TAG = r"<[^<>\s]+>|\[[^\[\]\s]+\]"
_NAMED_TAG = re.compile(r"([<\[]\|?)/?([\w:]*(?:think|thought|reason)\w*)(\|?[>\]])", re.IGNORECASE)
_OPEN_ANSWER = re.compile(r"(?:\\boxed\{|<answer>\s*|\banswer is:? ?)\Z")
_QUESTION, _THOUGHT, _REPLY = "aapo-question", "aapo-thought", "aapo-reply"


@dataclass(frozen=True)
class ReasoningParser:
    own: tuple[Markers, ...] = ()  # the model's; the known ones are heeded as well

    @classmethod
    def of(cls, tokenizer: Any, template: str) -> "ReasoningParser":
        vocabulary = tokenizer.get_added_vocab()
        own = [pair for pair in KNOWN if any(marker in template for marker in pair)]
        if template and not own:
            render = partial(tokenizer.apply_chat_template, chat_template=template, tokenize=False)
            own = [*_written_by(render)] or [*_named_in(template)]
        return cls(tuple(dict.fromkeys(own or [pair for pair in KNOWN if pair.opening in vocabulary])))

    def reply(self, completion: str, prompt: str = "", question: str = "") -> str:
        """What follows the reasoning: nothing, if that never ends. `prompt` is the rendered `question`."""
        *earlier, last = self.outside(completion, prompt, question)
        return earlier[-1] if earlier and not last.strip() else last  # it may have answered first

    def outside(self, completion: str, prompt: str = "", question: str = "") -> list[str]:
        """The text before, between and after its spans of reasoning."""
        text = self._left_open(prompt, question) + completion
        pairs = (*self.own, *KNOWN)
        outside: list[str] = []
        opened, start = "", 0
        for marker in _any_marker(pairs).finditer(text):
            if opened:
                if (opened, marker[0]) in pairs:
                    opened, start = "", marker.end()
            elif any(marker[0] == pair.opening for pair in pairs):
                outside.append(text[start : marker.start()])
                opened = marker[0]
            else:  # a template that we were not shown opened it
                outside, start = [], marker.end()
        return [*outside, "" if opened else text[start:]]

    def unmarked(self, reasoning: str) -> str:
        return _any_marker((*self.own, *KNOWN)).sub("", reasoning).strip()

    def is_closed_once(self, completion: str) -> bool:
        """The opening is not asked for, since the chat template may have written it."""
        closings = {"\n</think>\n", *(pair.closing for pair in self.own if pair != THINK)}
        return sum(map(completion.count, closings)) == 1

    def _left_open(self, prompt: str, question: str) -> str:
        """The reasoning, or the answer, that a template or a prefill has begun for the model."""
        _, asked, turn = prompt.rpartition(question.strip()) if question.strip() else ("", "", "")
        for opening, closing in (*self.own, *KNOWN):
            if prompt.rstrip().endswith(opening) or (asked and opening in turn.rpartition(closing)[2]):
                return opening
        begun = _OPEN_ANSWER.search(prompt[-40:])
        return begun[0] if begun else ""


@cache
def _any_marker(pairs: tuple[Markers, ...]) -> re.Pattern[str]:
    longest_first = sorted({marker for pair in pairs for marker in pair if marker}, key=len, reverse=True)
    return re.compile("|".join(map(re.escape, longest_first)))


def _written_by(render: Callable[..., str]) -> Iterator[Markers]:
    """Have the template write a turn with reasoning, and see what surrounds that."""
    asked = [{"role": "user", "content": _QUESTION}]
    fields = dict.fromkeys(["reasoning_content", "reasoning", "thinking"], _THOUGHT)
    with suppress(Exception):  # a template is a program, and may raise anything
        header = render(asked, add_generation_prompt=True).rpartition(_QUESTION)[2]
        whole = render([*asked, {"role": "assistant", "content": _REPLY, **fields}])
        turn = re.search(f"{_QUESTION}(.*){_THOUGHT}(.*){_REPLY}", whole, re.DOTALL)
        if turn and turn[2].strip():
            added = turn[1][len(header) :].strip() if turn[1].startswith(header) else ""
            yield Markers(added or re.findall(_TAG, turn[1])[-1], turn[2].strip())


def _named_in(template: str) -> Iterator[Markers]:
    """Tags that say what they are for, in a template that only opens the reasoning or strips it."""
    for left, name, right in _NAMED_TAG.findall(template):
        if "end" not in name.lower():
            ending = re.sub("START|BEGIN", "END", re.sub("start|begin", "end", name))
            yield Markers(f"{left}{name}{right}", f"{left}{ending if ending != name else '/' + name}{right}")
