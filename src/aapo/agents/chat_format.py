"""Turning an agent's messages into tokens, and the model's turn into a message."""

import json
import secrets
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any

from aapo.agents.chat_api import ChatRequest
from aapo.data.messages import Messages, ToolSchema
from aapo.data.schema.tool_history import map_call_arguments
from aapo.errors import AapoError
from aapo.prompts.codec import PromptCodec
from aapo.tools.call_format import ToolCallFormat
from aapo.tools.calls import ParsedTurn

_MARKER = f"qz{secrets.token_hex(8)}"  # This stands in for the model's turn, to show where the template ends it.
_MAX_CACHED_FORMATS = 256


class ChatFormat:
    """One model's chat template, applied to requests that each bring their own tools."""

    def __init__(self, codec: PromptCodec, end_ids: Collection[int], model_type: str) -> None:
        if codec.template is None:
            raise AapoError(
                "An agent needs a chat template, to tell the turns apart. Set chat_template, or use a chat model."
            )
        self.codec = codec
        self._has_reasoning = any(pair.closing in codec.template.text for pair in codec.reasoning.model_markers)
        # A list cannot be a cache's key, so the tools are passed as JSON.
        self._call_format_of = lru_cache(_MAX_CACHED_FORMATS)(
            lambda tools_json: ToolCallFormat(codec, end_ids, json.loads(tools_json), model_type)
        )

    def encode(self, request: ChatRequest) -> list[int]:
        """Return the tokens of the request's whole conversation, up to the start of the model's turn."""
        call_format = self._call_format(request.tools)
        return call_format.encode_text(self._render(call_format, request.messages))

    def encode_continuation(self, request: ChatRequest, num_known: int, last_token: int) -> list[int] | None:
        """Return the tokens of the messages after the first `num_known`, up to the start of the model's next turn.

        The known messages end with a turn of the model's, whose last sampled token is `last_token`. The result is None
        if the end of that turn cannot be found, as when the template writes no end token after it.
        """
        call_format = self._call_format(request.tools)
        messages = list(request.messages)
        turn = {**messages[num_known - 1], "content": _MARKER}
        if "tool_calls" in turn:  # Some templates leave out the content of a turn with calls.
            (turn,) = map_call_arguments([turn], lambda _: {"value": _MARKER})
        messages[num_known - 1] = turn
        _, marker, rest = self._render(call_format, messages).rpartition(_MARKER)
        return call_format.encode_after_turn(rest, last_token) if marker else None

    def parse(
        self, request: ChatRequest, turn_ids: Sequence[int], prefix_ids: Sequence[int], has_ended: bool
    ) -> ParsedTurn:
        """Split the model's turn into its reasoning, its tool calls and its content.

        `prefix_ids` are the tokens that come just before the turn, and `has_ended` is false if the turn was cut off.
        """
        tools = request.tools if request.reads_calls else []
        return self._call_format(tools).parse_turn(turn_ids, prefix_ids, has_ended)

    def as_message(self, request: ChatRequest, turn: ParsedTurn, turn_ids: Sequence[int]) -> dict[str, Any]:
        """Return the model's turn as the assistant message for the agent, cut at the request's stop strings.

        If the turn has tool calls, or reasoning that the template supports, those get fields of their own. Otherwise
        the content is `turn_ids`, decoded.
        """
        message = turn.as_message()
        if "tool_calls" not in message and not (turn.reasoning and self._has_reasoning):
            message = {"role": "assistant", "content": self.codec.decode(turn_ids)}
        for name in ("content", "reasoning_content"):
            if name in message:
                message[name] = _before_first(request.stop, message[name])
        return message

    def _render(self, call_format: ToolCallFormat, messages: Messages) -> str:
        """Apply the chat template to the messages, adding the job's system prompt unless they begin with one."""
        assert call_format.codec.template is not None
        system_prompt = self.codec.options.system_prompt
        if system_prompt and messages[0]["role"] != "system":
            messages = [{"role": "system", "content": system_prompt}, *messages]
        return call_format.codec.template.render(call_format.escape(_with_tool_names(messages)))

    def _call_format(self, tools: Sequence[ToolSchema]) -> ToolCallFormat:
        """Return the `ToolCallFormat` for this list of tools, from a cache if it was used recently."""
        return self._call_format_of(json.dumps(tools))


def _with_tool_names(messages: Messages) -> Messages:
    """Return the messages with each tool's reply named after its call, since some templates need more than its id."""
    names = {call.get("id"): call["function"]["name"] for one in messages for call in one.get("tool_calls", ())}
    return [
        {"name": names.get(one.get("tool_call_id"), "unknown"), **one} if one["role"] == "tool" else one
        for one in messages
    ]


def _before_first(strings: Sequence[str], text: str) -> str:
    """Return the text before the first place at which any of the strings begins."""
    return text[: min((text.index(string) for string in strings if string in text), default=len(text))]
