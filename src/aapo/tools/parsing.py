"""Splitting a model's turn into its reasoning, its calls and its content."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from aapo.data.messages import Schema
from aapo.grading.extract.reasoning import KNOWN
from aapo.prompts.codec import PromptCodec
from aapo.prompts.tool_text import CLOSE_CALL, OPEN_CALL
from aapo.tools.calls import Call, Turn, as_call, call_signs, malformed
from aapo.tools.notations import Notation

_PLACEHOLDER = re.compile(r"(\0call\d+\0)")
# A call that cannot be read reaches to its closing tag, or else to the end of the text.
_UNREADABLE = re.compile(rf".*?{CLOSE_CALL}(?:(?:(?!{OPEN_CALL}).)*{CLOSE_CALL})?|.*", re.DOTALL)


class TurnReader:
    """This one reads no calls, and serves where there are no tools."""

    def __init__(self, codec: PromptCodec, tools: Sequence[Schema]) -> None:
        self.codec, self.tools = codec, tools
        functions = [tool["function"] for tool in tools]
        self.parameters = {function["name"]: function["parameters"]["properties"] for function in functions}
        self.signs = call_signs(self.parameters)

    def read(self, turn: Sequence[int], before: str, is_whole: bool) -> Turn:
        """`before` is the prompt or the reply that led to the turn, which may have opened its reasoning."""
        text = self.codec.decode(turn)
        return Turn(self.codec.reasoning.reply(text, before).strip(), [], self._reasoning_in(text, before))

    def _reasoning_in(self, text: str, before: str) -> str:
        *earlier, last = self.codec.reasoning.outside(text, before)
        text = text.removesuffix(last)
        for piece in earlier:
            text = text.replace(piece, "", 1)
        return self.codec.reasoning.unmarked(text)

    def _unclosed_reasoning(self, text: str, before: str) -> str:
        """The reasoning that a turn ends in, if any. Calls count there, since no answer can follow them."""
        if self.codec.reasoning.outside(f"{text}.", before)[-1]:
            return ""
        openings = [re.escape(pair.opening) for pair in (*self.codec.reasoning.own, *KNOWN) if pair.opening]
        return re.split("|".join(openings), text)[-1]

    def _with_end_token(self, turn: Sequence[int]) -> str:
        return self.codec.tokenizer.decode(list(turn), clean_up_tokenization_spaces=False)


class NotationReader(TurnReader):
    def __init__(self, codec: PromptCodec, tools: Sequence[Schema], notation: Notation) -> None:
        super().__init__(codec, tools)
        self.notation = notation
        self.signs = re.compile(f"{notation.opening.pattern}|{self.signs.pattern}", re.DOTALL)

    def read(self, turn: Sequence[int], before: str, is_whole: bool) -> Turn:
        # The calls are set aside first, since what looks like reasoning in an argument is none.
        text, readable = self._set_calls_aside(self.codec.decode(turn))
        pieces = self.codec.reasoning.outside(text, before)
        if is_whole:
            pieces.append(self._unclosed_reasoning(text, before))
        calls = [call for piece in pieces for call in self._split(piece, readable)[1]]
        content = self._split(self.codec.reasoning.reply(text, before), readable)[0]
        reasoning = _PLACEHOLDER.sub(
            lambda mark: readable[mark[0]][1] if mark[0] in readable else mark[0], self._reasoning_in(text, before)
        )
        return Turn(content.strip(), calls, reasoning)

    def _set_calls_aside(self, text: str) -> tuple[str, dict[str, tuple[Call, str]]]:
        """The text with a placeholder for each call that can be read, and each placeholder's call and text."""
        kept, readable, position = "", dict[str, tuple[Call, str]](), 0
        for opening in self.notation.opening.finditer(text):
            if opening.start() >= position:
                with suppress(ValueError):
                    call, end = self.notation.read(text, opening.start(), self.parameters)
                    placeholder = f"\0call{len(readable)}\0"
                    readable[placeholder] = call, text[opening.start() : end]
                    kept, position = kept + text[position : opening.start()] + placeholder, end
        return kept + text[position:], readable

    def _split(self, text: str, readable: dict[str, tuple[Call, str]]) -> tuple[str, list[Call]]:
        """The text beside the calls, and the calls, whether they can be read or only look like one."""
        content, calls = "", []
        for part in _PLACEHOLDER.split(text):
            if part in readable:
                calls.append(readable[part][0])
                continue
            position = 0
            while (sign := self.signs.search(part, position)) and (span := _UNREADABLE.match(part, sign.start())):
                content, position = content + part[position : sign.start()], span.end()
                calls.append(self._unreadable(span[0]))
            content += part[position:]
        return content, calls

    def _unreadable(self, text: str) -> Call:
        try:
            self.notation.read(text, 0, self.parameters)
        except ValueError as error:
            return malformed(text, error)
        return malformed(text, f"write it as {self.notation.form}")


class ResponseTemplateReader(TurnReader):
    def __init__(self, codec: PromptCodec, tools: Sequence[Schema], response_template: Any) -> None:
        super().__init__(codec, tools)
        self.response_template = response_template

    def read(self, turn: Sequence[int], before: str, is_whole: bool) -> Turn:
        whole, text = self._with_end_token(turn), self.codec.decode(turn)
        try:
            message = self.codec.tokenizer.parse_response(
                whole, self.response_template, prefix=before, tools=self.tools
            )
            calls = list(map(as_call, message.get("tool_calls") or ()))
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            return Turn("", [malformed(text, error)])
        content = str(message.get("content") or "")
        if not self.codec.decode(turn[-1:]):
            content = content.removesuffix(self._with_end_token(turn[-1:]))
        content = self.codec.reasoning.reply(content)
        # The parser takes a call that it does not recognise for content, or drops it.
        unread = [content]
        if not calls:
            unread += self.codec.reasoning.outside(text, before)
            unread += [self._unclosed_reasoning(text, before)] if is_whole else []
        if sign := next(filter(None, map(self.signs.search, unread)), None):
            calls.append(malformed(sign.string[sign.start() :], "it is not written as the tools' description asks"))
            content = self.signs.split(content)[0]
        return Turn(content.strip(), calls, message.get("reasoning_content") or message.get("thinking") or "")
