"""gpt-oss's format, Harmony. A turn is a row of messages, and one is a call if its header names a recipient."""

import json
import re
from collections.abc import Sequence

from aapo.tools.calls import Call, Turn, as_call, malformed
from aapo.tools.parsing import TurnReader

_HEADER = re.compile(r"((?:(?!<\|end\|>).)*?)<\|message\|>\s*", re.DOTALL)
_END = re.compile(r"<\|(?:end|call|return)\|>|(?=<\|start\|>|<\|channel\|>)|\Z")
_RECIPIENT = re.compile(r"to=(?:functions\.)?([^\s<]+)")
_JSON_COMMENTARY = re.compile(r"<\|channel\|>commentary.*json")
_REASONING = re.compile(r"<\|channel\|>(?:analysis|commentary)")
_ADVICE = "write it as <|channel|>commentary to=functions.NAME <|constrain|>json<|message|>{...}<|call|>"


class HarmonyReader(TurnReader):
    def read(self, turn: Sequence[int], before: str, is_whole: bool) -> Turn:
        text, content, thoughts, calls = self.codec.decode(turn), "", [], []
        while text:
            header, body, rest = _first_message(text)
            written, text = text.removesuffix(rest), rest
            if recipient := _RECIPIENT.search(header):
                calls.append(_call(recipient[1], body, written))
            elif "<|channel|>analysis" in header:
                thoughts.append(body)
            elif self.signs.search(written) or _JSON_COMMENTARY.search(header):
                calls.append(malformed(written, _ADVICE))
            elif _REASONING.search(header or body):
                thoughts.append(body)
            else:
                content += body
        if thoughts and not (calls or content) and self._with_end_token(turn[-1:]) == "<|call|>":
            return Turn("", [malformed(self.codec.decode(turn), _ADVICE)])
        return Turn(content.strip(), calls, "\n".join(thoughts).strip())


def _first_message(text: str) -> tuple[str, str, str]:
    """Its header, its body, and the text after it."""
    if not (header := _HEADER.match(text)):
        body, _, rest = text.partition("<|end|>")
        return "", body, rest
    try:
        after_json = json.JSONDecoder(strict=False).raw_decode(text, header.end())[1]  # its strings may hold any tag
    except (ValueError, RecursionError):
        after_json = header.end()
    end = _END.search(text, after_json)
    assert end is not None
    return header[1], text[header.end() : end.start()], text[end.end() :]


def _call(name: str, body: str, written: str) -> Call:
    try:
        return as_call({"name": name, "arguments": json.loads(body or "{}", strict=False)})
    except (ValueError, RecursionError) as error:
        return malformed(written, error)
