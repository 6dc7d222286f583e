"""Parsing Harmony, the format of gpt-oss."""

import json
import re
from collections.abc import Sequence

from aapo.tools.calls import ParsedTurn, ToolCall, call_from_json, malformed_call
from aapo.tools.parsing import TurnParser

_HEADER = re.compile(r"((?:(?!<\|end\|>).)*?)<\|message\|>\s*", re.DOTALL)
_END = re.compile(r"<\|(?:end|call|return)\|>|(?=<\|start\|>|<\|channel\|>)|\Z")
_RECIPIENT = re.compile(r"to=(?:functions\.)?([^\s<]+)")
_JSON_COMMENTARY = re.compile(r"<\|channel\|>commentary.*json")
_REASONING = re.compile(r"<\|channel\|>(?:analysis|commentary)")
_ADVICE = "write it as <|channel|>commentary to=functions.NAME <|constrain|>json<|message|>{...}<|call|>"


class HarmonyParser(TurnParser):
    """Parses a turn that is a series of messages. A message is a call if its header names a recipient."""

    def parse(self, turn_ids: Sequence[int], prefix: str, has_ended: bool) -> ParsedTurn:
        """Split a turn into its content, calls and reasoning by its messages' headers.

        A message that looks like a call but names no recipient is a malformed call. Only `turn_ids` is used.
        """
        content = ""
        thoughts = []
        calls = []
        text = self.codec.decode(turn_ids)
        while text:
            header, body, rest = _split_first_message(text)
            raw_text = text.removesuffix(rest)
            text = rest
            if recipient := _RECIPIENT.search(header):
                calls.append(_parse_call(recipient[1], body, raw_text))
            elif "<|channel|>analysis" in header:
                thoughts.append(body)
            elif self.call_like.search(raw_text) or _JSON_COMMENTARY.search(header):
                calls.append(malformed_call(raw_text, _ADVICE))
            elif _REASONING.search(header or body):
                thoughts.append(body)
            else:
                content += body
        # A turn that ends with <|call|> was meant to be a call, even if it names no recipient.
        if thoughts and not (calls or content) and self._decode_with_end_token(turn_ids[-1:]) == "<|call|>":
            return ParsedTurn("", [malformed_call(self.codec.decode(turn_ids), _ADVICE)])
        return ParsedTurn(content.strip(), calls, "\n".join(thoughts).strip())


def _split_first_message(text: str) -> tuple[str, str, str]:
    """Return the header and the body of the text's first message, and the text after that message."""
    if not (header := _HEADER.match(text)):
        body, _, rest = text.partition("<|end|>")
        return "", body, rest
    # A body of JSON is skipped whole, since its strings may hold any tag.
    try:
        _, after_json = json.JSONDecoder(strict=False).raw_decode(text, header.end())
    except (ValueError, RecursionError):
        after_json = header.end()
    end = _END.search(text, after_json)
    assert end is not None
    return header[1], text[header.end() : end.start()], text[end.end() :]


def _parse_call(name: str, body: str, raw_text: str) -> ToolCall:
    """Return the call of the tool `name` with the JSON arguments in `body`, or else a malformed call."""
    try:
        return call_from_json({"name": name, "arguments": json.loads(body or "{}", strict=False)})
    except (ValueError, RecursionError) as error:
        return malformed_call(raw_text, error)
