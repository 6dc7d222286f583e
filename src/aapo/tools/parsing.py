"""Splitting a model's turn into its reasoning, its tool calls and its content."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from aapo.data.messages import ToolSchema
from aapo.grading.extract.reasoning import KNOWN_MARKERS
from aapo.prompts.codec import PromptCodec
from aapo.prompts.tool_text import CLOSE_CALL, OPEN_CALL
from aapo.tools.calls import ParsedTurn, ToolCall, call_from_json, call_like_pattern, malformed_call
from aapo.tools.notations import Notation

_PLACEHOLDER = re.compile(r"(\0call\d+\0)")
# A malformed call reaches to its closing tag, or else to the end of the text.
_MALFORMED_CALL = re.compile(rf".*?{CLOSE_CALL}(?:(?:(?!{OPEN_CALL}).)*{CLOSE_CALL})?|.*", re.DOTALL)


class TurnParser:
    """The base of all parsers. It finds reasoning but no calls, and is used as it is where there are no tools.

    A method's `prefix` is the prompt or the tool reply before the turn, which may have opened the reasoning.
    """

    def __init__(self, codec: PromptCodec, tools: Sequence[ToolSchema]) -> None:
        self.codec = codec
        self.tools = tools
        functions = [tool["function"] for tool in tools]
        self.parameter_schemas = {
            function["name"]: (function.get("parameters") or {}).get("properties") or {} for function in functions
        }
        self.call_like = call_like_pattern(self.parameter_schemas)

    def parse(self, turn_ids: Sequence[int], prefix: str, has_ended: bool) -> ParsedTurn:
        """Split a turn into its content, calls and reasoning. `has_ended` is false if it was cut off at the limit."""
        text = self.codec.decode(turn_ids)
        return ParsedTurn(
            self.codec.reasoning.extract_reply(text, prefix).strip(), [], self._extract_reasoning(text, prefix)
        )

    def _extract_reasoning(self, text: str, prefix: str) -> str:
        """Return all the reasoning in the text, without its markers."""
        *earlier, last = self.codec.reasoning.split_outside_reasoning(text, prefix)
        text = text.removesuffix(last)
        for piece in earlier:
            text = text.replace(piece, "", 1)
        return self.codec.reasoning.remove_markers(text)

    def _pieces_that_may_call(self, text: str, prefix: str, has_ended: bool) -> list[str]:
        """Return the pieces of the text to search for tool calls, which are those outside the reasoning.

        If the model ended its turn inside the reasoning, that reasoning is a piece too, since no answer can follow it.
        """
        pieces = self.codec.reasoning.split_outside_reasoning(text, prefix)
        if has_ended:
            pieces.append(self._unclosed_reasoning(text, prefix))
        return pieces

    def _unclosed_reasoning(self, text: str, prefix: str) -> str:
        """Return the reasoning that is still open at the end of the text, or "" if none is."""
        if self.codec.reasoning.split_outside_reasoning(f"{text}.", prefix)[-1]:
            return ""
        openings = [
            re.escape(pair.opening) for pair in (*self.codec.reasoning.model_markers, *KNOWN_MARKERS) if pair.opening
        ]
        return re.split("|".join(openings), text)[-1]

    def _decode_with_end_token(self, ids: Sequence[int]) -> str:
        """Decode the tokens, and keep the end and pad tokens that the codec drops."""
        return self.codec.tokenizer.decode(list(ids), clean_up_tokenization_spaces=False)


class NotationParser(TurnParser):
    """Parses the calls that are written in one of `NOTATIONS`."""

    def __init__(self, codec: PromptCodec, tools: Sequence[ToolSchema], notation: Notation) -> None:
        super().__init__(codec, tools)
        self.notation = notation
        self.call_like = re.compile(f"{notation.opening.pattern}|{self.call_like.pattern}", re.DOTALL)

    def parse(self, turn_ids: Sequence[int], prefix: str, has_ended: bool) -> ParsedTurn:
        """Split a turn into its content, calls and reasoning. Text that only looks like a call is a malformed call.

        Calls in the reasoning count only if the model ended its turn there. `prefix` is the text before the turn, and
        `has_ended` is false if the turn was cut off.
        """
        # The calls are masked first, since a reasoning marker inside an argument is only text.
        text, masked = self._mask_calls(self.codec.decode(turn_ids))
        calls = []
        for piece in self._pieces_that_may_call(text, prefix, has_ended):
            _, piece_calls = self._separate_calls(piece, masked)
            calls += piece_calls
        content, _ = self._separate_calls(self.codec.reasoning.extract_reply(text, prefix), masked)
        reasoning = _unmask_calls(self._extract_reasoning(text, prefix), masked)
        return ParsedTurn(content.strip(), calls, reasoning)

    def _mask_calls(self, text: str) -> tuple[str, dict[str, tuple[ToolCall, str]]]:
        """Replace each well-formed call by a placeholder. Return the new text, and each placeholder's call and text."""
        masked: dict[str, tuple[ToolCall, str]] = {}
        new_text = ""
        position = 0
        for opening in self.notation.opening.finditer(text):
            start = opening.start()
            if start < position:  # This opening is inside an argument of the call before.
                continue
            with suppress(ValueError):
                call, end = self.notation.parse_call(text, start, self.parameter_schemas)
                placeholder = f"\0call{len(masked)}\0"
                masked[placeholder] = call, text[start:end]
                new_text += text[position:start] + placeholder
                position = end
        return new_text + text[position:], masked

    def _separate_calls(self, text: str, masked: Mapping[str, tuple[ToolCall, str]]) -> tuple[str, list[ToolCall]]:
        """Split text from `_mask_calls` into its content and its calls.

        Text that looks like a call but was not masked becomes a malformed call.
        """
        content = ""
        calls = []
        for part in _PLACEHOLDER.split(text):
            if part in masked:
                call, _ = masked[part]
                calls.append(call)
                continue
            position = 0
            while call_like := self.call_like.search(part, position):
                span = _MALFORMED_CALL.match(part, call_like.start())
                assert span is not None
                content += part[position : span.start()]
                calls.append(self._explain_malformed_call(span[0]))
                position = span.end()
            content += part[position:]
        return content, calls

    def _explain_malformed_call(self, text: str) -> ToolCall:
        """Return a malformed call for this text, with an error that tells the model what is wrong."""
        try:
            self.notation.parse_call(text, 0, self.parameter_schemas)
        except ValueError as error:
            return malformed_call(text, error)
        return malformed_call(text, f"write it as {self.notation.example}")


def _unmask_calls(text: str, masked: Mapping[str, tuple[ToolCall, str]]) -> str:
    """Replace each placeholder in the text by the call as the model wrote it."""
    return "".join(masked[part][1] if part in masked else part for part in _PLACEHOLDER.split(text))


class ResponseTemplateParser(TurnParser):
    """Parses a turn with transformers' `parse_response` and a response template."""

    def __init__(self, codec: PromptCodec, tools: Sequence[ToolSchema], response_template: dict[str, Any]) -> None:
        super().__init__(codec, tools)
        self.response_template = response_template

    def parse(self, turn_ids: Sequence[int], prefix: str, has_ended: bool) -> ParsedTurn:
        """Split a turn into its content, calls and reasoning. A call that the template cannot read is a malformed call.

        `prefix` is the text before the turn, and `has_ended` is false if the turn was cut off.
        """
        text = self.codec.decode(turn_ids)
        text_with_end = self._decode_with_end_token(turn_ids)
        try:
            message = self.codec.tokenizer.parse_response(
                text_with_end, self.response_template, prefix=prefix, tools=self.tools
            )
            calls = [call_from_json(call) for call in message.get("tool_calls") or ()]
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            return ParsedTurn("", [malformed_call(text, error)])
        content = str(message.get("content") or "")
        has_end_token = not self.codec.decode(turn_ids[-1:])
        if has_end_token:
            content = content.removesuffix(self._decode_with_end_token(turn_ids[-1:]))
        content = self.codec.reasoning.extract_reply(content)

        # `parse_response` takes a call that it does not recognise for content, or drops it.
        pieces = [content] if calls else [content, *self._pieces_that_may_call(text, prefix, has_ended)]
        for piece in pieces:
            if missed := self.call_like.search(piece):
                calls.append(
                    malformed_call(piece[missed.start() :], "it is not written as the tools' description asks")
                )
                content = self.call_like.split(content)[0]
                break
        return ParsedTurn(content.strip(), calls, message.get("reasoning_content") or message.get("thinking") or "")
