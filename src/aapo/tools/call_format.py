"""How one chat template handles tools: parsing a turn for its calls, and encoding the tools' replies as tokens.

The model's turns are never tokenised again. A reply's text is cut out of a dummy conversation, so it does not matter
whether the template would rewrite earlier turns.
"""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import cached_property
from os.path import commonprefix
from typing import Any

from aapo import upstream
from aapo.data.messages import Messages, ToolSchema
from aapo.errors import AapoError
from aapo.prompts.codec import PromptCodec
from aapo.tools.calls import ParsedTurn, ToolCall
from aapo.tools.harmony import HarmonyParser
from aapo.tools.notations import NOTATIONS
from aapo.tools.parsing import NotationParser, ResponseTemplateParser, TurnParser

# These made-up words show where a template puts each part of the dummy conversation.
_QUESTION, _ARGUMENT, _REPLY = "qzquestion", "qzargument", "qzreply"
_BREAK = "qzbreak"  # A reply's text is split at this word, and the pieces are tokenised apart.
_UNFINISHED_TAG = re.compile(r"[<\[][^<>\[\]]*\Z")


class ToolCallFormat:
    """Parses one model's turns and encodes the replies to them, for one list of tools."""

    def __init__(
        self, codec: PromptCodec, end_ids: Collection[int], tools: Sequence[ToolSchema], model_type: str
    ) -> None:
        self.codec = codec.with_tools(tools)
        self.tokenizer = codec.tokenizer
        self.tools = list(tools)
        self._end_ids_by_text = {self.tokenizer.decode([token]): token for token in end_ids}
        control_tokens = [text for text in self.tokenizer.get_added_vocab() if text.strip()]
        self._control_token = re.compile("|".join(map(re.escape, control_tokens)) or "(?!)")  # (?!) never matches.
        self._parsers = self._choose_parsers(model_type) if tools else [TurnParser(self.codec, tools)]

    def parse_turn(self, turn_ids: Sequence[int], prefix_ids: Sequence[int], has_ended: bool = True) -> ParsedTurn:
        """Split the tokens of the model's turn into its content, its tool calls and its reasoning.

        `prefix_ids` is the prompt or the tool reply before the turn, and `has_ended` is false if the turn was cut off.
        The result is that of the first parser that finds a call, or else that of the last parser.
        """
        prefix = self.tokenizer.decode(list(prefix_ids), clean_up_tokenization_spaces=False)
        for parser in self._parsers:
            turn = parser.parse(turn_ids, prefix, has_ended)
            if turn.calls:
                break
        return turn

    def encode_replies(self, replies: Messages, last_token: int) -> list[int]:
        """Return the tokens from the end of the model's turn to the start of its next, with the tools' replies.

        `last_token` is the last of that turn. If it is no end token, as after a stop string, the result begins with
        one.
        """
        rest = self._render_dummy_conversation(self.escape(replies)).partition(_ARGUMENT)[2]
        ids = self.encode_after_turn(rest, last_token)
        assert ids is not None  # `_render_dummy_call` has seen that the template ends such a turn.
        return ids

    def escape(self, messages: Messages) -> Messages:
        """Return copies of the messages in which a control token in a tool's reply will be tokenised as plain text.

        The copies hold markers that only `encode_text` and `encode_after_turn` remove, so tokenise them with those.
        """
        escaped = []
        for message in messages:
            # A text may hold the word that marks a break, and a lone surrogate cannot be encoded.
            text = message["content"].replace(_BREAK, f"{_BREAK[0]}{_BREAK}{_BREAK[1:]}")
            text = re.sub("[\ud800-\udfff]", "\ufffd", text)
            escaped.append(
                {**message, "content": self._break_control_tokens(text) if message["role"] == "tool" else text}
            )
        return escaped

    def encode_text(self, text: str) -> list[int]:
        """Return the tokens of a conversation that was rendered from escaped messages."""
        first, *pieces = text.split(_BREAK)
        ids = self.tokenizer(first, add_special_tokens=False, verbose=False)["input_ids"]
        return ids + self._encode_pieces(pieces, next(iter(self._end_ids_by_text)))

    def encode_after_turn(self, text: str, last_token: int) -> list[int] | None:
        """Return the tokens that follow the first end token in a rendered text, or None if it has none.

        If the `last_token` of the model's turn is no end token, as after a stop string, the result begins with one.
        """
        end_token = self._first_end_token(text)
        if end_token not in text:
            return None
        ids = [] if last_token in self._end_ids_by_text.values() else [self._end_ids_by_text[end_token]]
        return ids + self._encode_pieces(text.partition(end_token)[2].split(_BREAK), end_token)

    def replies_may_fit(self, replies: Messages, max_tokens: int) -> bool:
        """Return False if the replies have too many characters to fit in `max_tokens`, however they are tokenised.

        This spares tokenising megabytes, which would hold up all other rollouts.
        """
        characters = sum(len(reply["content"]) for reply in replies)
        return characters < max_tokens or characters < max_tokens * self._max_token_length

    @cached_property
    def _max_token_length(self) -> int:
        """The number of characters in the vocabulary's longest token."""
        return max(map(len, self.tokenizer.get_vocab()))

    def _encode_pieces(self, pieces: Sequence[str], end_token: str) -> list[int]:
        """Tokenise each piece separately, and return all their tokens in one list.

        Each is tokenised after `end_token`, which is then dropped, since some tokenizers put a space at the start of a
        text.
        """
        ids = []
        for piece in pieces:
            encoded = self.tokenizer(end_token + piece, add_special_tokens=False, verbose=False)["input_ids"]
            ids += encoded[encoded.index(self._end_ids_by_text[end_token]) + 1 :]
        return ids

    def _first_end_token(self, text: str) -> str:
        """Return the end token that comes first in the text. If the text has none, return one of them anyway."""
        return min(self._end_ids_by_text, key=lambda token: (text + token).index(token))

    def _break_control_tokens(self, text: str) -> str:
        """Return the text with a `_BREAK` marker inside each control token, such as <|im_end|>, to keep it plain text.

        A control token of a single character cannot be split, and becomes U+FFFD.
        """
        pieces = []
        start = 0
        while match := self._control_token.search(text, start):
            token = match[0]
            pieces += [text[start : match.start()], token[0] + _BREAK if len(token) > 1 else "\ufffd"]
            start = match.start() + 1
        return "".join([*pieces, text[start:]])

    def _render_dummy_conversation(self, replies: Messages) -> str:
        """Render a dummy question, a dummy call for each reply, the replies, and the start of the next turn."""
        assert self.codec.template is not None
        names = [re.sub(r"[^\w.-]", "", reply["name"])[:100] or "unknown" for reply in replies]
        calls: Messages = [{"type": "function", "function": {"name": name, "arguments": {}}} for name in names]
        calls[-1]["function"]["arguments"] = {"value": _ARGUMENT}
        replies = [{**reply, "name": name} for reply, name in zip(replies, names, strict=True)]
        messages: Messages = [
            {"role": "user", "content": _QUESTION},
            {"role": "assistant", "content": "", "tool_calls": calls},
            *replies,
        ]
        with suppress(AapoError):
            return self.codec.template.render(messages, quiet=True)
        # Mistral's templates insist on ids of this form.
        for number, (call, reply) in enumerate(zip(calls, replies, strict=True)):
            call["id"] = reply["tool_call_id"] = f"call{number:05d}"
        with suppress(AapoError):
            return self.codec.template.render(messages, quiet=True)
        # Llama's templates take only one call in a turn.
        del calls[:-1]
        return self.codec.template.render(messages, quiet=True)

    def _render_dummy_call(self, tool_name: str) -> tuple[str, str]:
        """Return a dummy prompt, and the assistant's turn after it, as the chat template writes a call of this tool.

        Raise AapoError if the template does not write an end token between the call and the reply.
        """
        assert self.codec.template is not None
        conversation = self._render_dummy_conversation([{"role": "tool", "name": tool_name, "content": _REPLY}])
        head, _, tail = conversation.rpartition(_QUESTION)[2].partition(_ARGUMENT)
        after_argument = conversation.partition(_ARGUMENT)[2]
        end_token = self._first_end_token(after_argument)
        if _REPLY not in after_argument.partition(end_token)[2]:
            raise AapoError(
                "The chat template lists tools, but does not write a call, an end token and then the tool's reply. "
                "Set chat_template to one that does, or add the token that ends a call to the model's eos_token_id."
            )
        prompt = self.codec.template.render([{"role": "user", "content": _QUESTION}], quiet=True)
        generation_prompt = prompt.rpartition(_QUESTION)[2]
        # The turn begins where the conversation departs from the generation prompt. That is never inside a tag,
        # though a <think> that the prompt opens and the call's <tool_call> begin alike.
        shared = commonprefix([generation_prompt, head])  # noqa: RUF071 (these are not paths)
        shared = _UNFINISHED_TAG.sub("", shared)
        turn = head.removeprefix(shared) + _ARGUMENT + tail.partition(end_token)[0] + end_token
        return prompt.removesuffix(generation_prompt) + shared, turn

    def _choose_parsers(self, model_type: str) -> list[TurnParser]:
        """Return the parsers that can read back a call which the chat template wrote. Raise AapoError if none can.

        Our own parser comes before the tokenizer's response template, which silently drops what it cannot match.
        """
        tool_name = self.tools[0]["function"]["name"]
        prompt, turn = self._render_dummy_call(tool_name)
        turn_ids = self.tokenizer(turn, add_special_tokens=False)["input_ids"]

        def reads_call(parser: TurnParser) -> bool:
            return parser.parse(turn_ids, prompt, has_ended=True).calls == [ToolCall(tool_name, {"value": _ARGUMENT})]

        def parsers_for(response_template: dict[str, Any] | None) -> list[TurnParser]:
            if not response_template:
                return []
            parser = ResponseTemplateParser(self.codec, self.tools, response_template)
            return [parser] if reads_call(parser) else []

        built_in: list[TurnParser] = [NotationParser(self.codec, self.tools, notation) for notation in NOTATIONS]
        built_in.append(HarmonyParser(self.codec, self.tools))
        parsers = [parser for parser in built_in if reads_call(parser)][:1]
        parsers += parsers_for(getattr(self.tokenizer, "response_template", None))
        if not parsers:
            parsers = parsers_for(upstream.server_response_template(model_type))
        if not parsers:
            raise AapoError(
                f"Calls in this model's notation cannot be read: {turn!r:.200}. Give its tokenizer a response_template "
                "(trl.chat_template_utils.add_response_schema has many), and pass that as processing_class."
            )
        return parsers
