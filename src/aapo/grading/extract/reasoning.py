"""Separating a model's reasoning from its reply."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase


class Markers(NamedTuple):
    """The strings that open and close a span of reasoning."""

    opening: str
    closing: str


_THINK = Markers("<think>", "</think>")
KNOWN_MARKERS = (
    _THINK,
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
_ANY_TAG = re.compile(r"<[^<>\s]+>|\[[^\[\]\s]+\]")
# The groups of "<|begin_of_thought|>" are "<|", the name, and "|>".
_REASONING_TAG = re.compile(r"([<\[]\|?)/?([\w:]*(?:think|thought|reason)\w*)(\|?[>\]])", re.IGNORECASE)
_OPEN_ANSWER = re.compile(r"(?:\\boxed\{|<answer>\s*|\banswer is:? ?)\Z")
# These placeholders are rendered through a chat template, to see what it puts round them.
_QUESTION, _THOUGHT, _REPLY = "aapo-question", "aapo-thought", "aapo-reply"


@dataclass(frozen=True)
class ReasoningParser:
    """Splits completions at the model's own reasoning markers, and at the known markers of other models."""

    model_markers: tuple[Markers, ...] = ()

    @classmethod
    def from_tokenizer(cls, tokenizer: "PreTrainedTokenizerBase", template: str) -> "ReasoningParser":
        """Return a parser with the markers that the chat template uses or, failing that, the vocabulary holds.

        `template` is the chat template's source, and may be empty. If no markers are found, the parser still splits at
        the known markers of other models.
        """
        vocabulary = tokenizer.get_added_vocab()
        markers = [pair for pair in KNOWN_MARKERS if pair.opening in template or pair.closing in template]
        if template and not markers:
            markers = _probe_template(tokenizer, template) or list(_find_reasoning_tags(template))
        if not markers:
            markers = [pair for pair in KNOWN_MARKERS if pair.opening in vocabulary]
        return cls(tuple(dict.fromkeys(markers)))

    def extract_reply(self, completion: str, prompt: str = "", question: str = "") -> str:
        r"""Return the text after the reasoning or, if that is blank, the text before the last span of reasoning.

        Reasoning that never closes runs to the end, so "<think>abc" gives "". A completion without reasoning is all
        reply. `prompt` is `question` as the chat template rendered it. If it leaves the reasoning open, the completion
        starts inside that. If it leaves an answer open, as with "\boxed{", the completion is read with that in front.
        """
        *earlier, last = self.split_outside_reasoning(completion, prompt, question)
        return earlier[-1] if earlier and not last.strip() else last

    def split_outside_reasoning(self, completion: str, prompt: str = "", question: str = "") -> list[str]:
        r"""Return the texts before, between and after the spans of reasoning: "a<think>b</think>c" gives ["a", "c"].

        The last is "" if a span never closes. A closing marker without an opening one drops all the text before it.
        `prompt` is `question` as the chat template rendered it. A marker that it leaves open, such as "<think>" or
        "\boxed{", is put in front of the completion first.
        """
        text = self._opened_by_prompt(prompt, question) + completion
        pairs = self._all_markers
        pieces: list[str] = []
        open_marker, start = "", 0
        for marker in _compile_markers(pairs).finditer(text):
            if open_marker:
                if (open_marker, marker[0]) in pairs:
                    open_marker, start = "", marker.end()
            elif any(marker[0] == pair.opening for pair in pairs):
                pieces.append(text[start : marker.start()])
                open_marker = marker[0]
            else:  # A prompt that was not passed in opened the reasoning, so all the text so far is part of it.
                pieces, start = [], marker.end()
        return [*pieces, "" if open_marker else text[start:]]

    def remove_markers(self, reasoning: str) -> str:
        """Remove every reasoning marker and the white space at both ends, but keep the text between the markers."""
        return _compile_markers(self._all_markers).sub("", reasoning).strip()

    def is_closed_once(self, completion: str) -> bool:
        """Return whether the completion has exactly one closing marker, whether or not it has an opening one.

        The model's own markers count, and </think> does if it has a line break on each side.
        """
        closings = {"\n</think>\n", *(pair.closing for pair in self.model_markers if pair != _THINK)}
        return sum(completion.count(closing) for closing in closings) == 1

    @property
    def _all_markers(self) -> tuple[Markers, ...]:
        return (*self.model_markers, *KNOWN_MARKERS)

    def _opened_by_prompt(self, prompt: str, question: str) -> str:
        r"""Return the marker that the end of the prompt leaves open, such as "<think>" or "\boxed{", or else "".

        `question` is the user's text within the prompt. A reasoning marker counts if it ends the prompt, or if it comes
        after the question and is not closed. An answer's marker must end the prompt.
        """
        question = question.strip()
        after_question = prompt.rpartition(question)[2] if question and question in prompt else None
        for opening, closing in self._all_markers:
            is_open_in_turn = after_question is not None and opening in after_question.rpartition(closing)[2]
            if is_open_in_turn or prompt.rstrip().endswith(opening):
                return opening
        open_answer = _OPEN_ANSWER.search(prompt[-40:])
        return open_answer[0] if open_answer else ""


@cache
def _compile_markers(pairs: tuple[Markers, ...]) -> re.Pattern[str]:
    """Return a pattern that matches any of these openings and closings."""
    longest_first = sorted({marker for pair in pairs for marker in pair if marker}, key=len, reverse=True)
    return re.compile("|".join(re.escape(marker) for marker in longest_first))


def _probe_template(tokenizer: "PreTrainedTokenizerBase", template: str) -> list[Markers]:
    """Render a turn that has reasoning, and return a list of the one pair of markers that the template puts round it.

    The list is empty if the template drops the reasoning, does not mark it, or raises an error.
    """
    render = partial(tokenizer.apply_chat_template, chat_template=template, tokenize=False)
    user = {"role": "user", "content": _QUESTION}
    reasoning = dict.fromkeys(["reasoning_content", "reasoning", "thinking"], _THOUGHT)
    with suppress(Exception):  # A template is a program, and may raise anything.
        header = render([user], add_generation_prompt=True).rpartition(_QUESTION)[2]
        chat = render([user, {"role": "assistant", "content": _REPLY, **reasoning}])
        turn = re.search(f"{_QUESTION}(.*){_THOUGHT}(.*){_REPLY}", chat, re.DOTALL)
        if turn and turn[2].strip():
            before_thought, closing = turn[1], turn[2].strip()
            after_header = before_thought[len(header) :].strip() if before_thought.startswith(header) else ""
            return [Markers(after_header or _ANY_TAG.findall(before_thought)[-1], closing)]
    return []


def _find_reasoning_tags(template: str) -> Iterator[Markers]:
    """Yield a pair of markers for each tag in the template whose name has "think", "thought" or "reason" in it.

    Names with "end" in them are skipped. The closing marker is guessed: "<|begin_of_thought|>" gets
    "<|end_of_thought|>", and "<think>" gets "</think>".
    """
    for left, name, right in _REASONING_TAG.findall(template):
        if "end" not in name.lower():
            closing_name = re.sub("START|BEGIN", "END", re.sub("start|begin", "end", name))
            if closing_name == name:
                closing_name = f"/{name}"
            yield Markers(f"{left}{name}{right}", f"{left}{closing_name}{right}")
