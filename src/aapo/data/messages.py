"""Chat messages in their several notations, and text that a chat template has already rendered."""

import re
from collections.abc import Mapping
from typing import Any

from aapo.data.rows import UnusableRowError, is_blank, is_message
from aapo.errors import AapoError

Messages = list[dict[str, Any]]
Schema = dict[str, Any]  # A tool, as JSON Schema.
Prompt = str | Messages


class RawText(str):
    """A prompt that is tokenised as it is, with no chat template."""


class ChatWithTools(Messages):
    """Messages whose row lists tools of its own for the chat template."""

    def __init__(self, messages: Messages, tools: list[dict[str, Any]]) -> None:
        super().__init__(messages)
        self.tools = tools


NO_TEMPLATE = "none"
TEMPLATE_DATE = "2026-01-01"

_ROLES = {"human": "user", "prompter": "user", **dict.fromkeys(["gpt", "chatgpt", "model", "bot", "ai"], "assistant")}
_SPEAKER, _CONTENT = ("role", "from"), ("content", "value", "text", "parts")

# Only at the start, so that a question about templates is still a question.
_TEMPLATE_MARK = re.compile(
    r"\s*(?:<s>|<bos>)?\s*(<\|(?:im_start|begin_of_text|start_header_id|system|user)\|>"
    r"|<｜(?:begin▁of▁sentence|User)｜>|<start_of_turn>|\[INST\])"
)
_SPECIAL = re.compile(r"<[|｜][^<>\s]{1,40}>|<\w{1,40}\|>|<bos>|<\w+_TOKEN>|\[(?:gMASK|/?SYSTEM_PROMPT|/?INST)\]")


def read_messages(value: list[Any]) -> Messages:
    """Each with a `role` and a text `content`. Other fields stay, for templates that read them."""
    if not all(map(is_message, value)):
        raise AapoError("the question is a list, but not of chat messages. Give each a 'role' and a 'content'.")
    messages = []
    for given in value:
        role = (given.get("role") or given["from"]).strip().lower()
        content = next((given[key] for key in _CONTENT if given.get(key) is not None), None)
        rest = {key: field for key, field in given.items() if key not in (*_SPEAKER, *_CONTENT)}
        if role != "system" or content is not None:
            messages.append({"role": _ROLES.get(role, role), "content": text_of(content), **rest})
    return messages


def text_of(content: Any) -> str:
    """The text of a content that is text, null or a list of parts."""
    if hasattr(content, "tolist"):
        content = content.tolist()
    if isinstance(content, list | tuple):
        text = ""
        for part in filter(None, map(text_of, content)):
            text += part if not text or text[-1].isspace() or part[0].isspace() else f"\n{part}"
        return text
    if isinstance(content, Mapping):
        if content.get("type") not in (None, "text", "input_text", "output_text"):
            raise UnusableRowError(f"a message holds a part that is not text ({content['type']!s:.20})")
        return text_of(next((content[key] for key in _CONTENT if content.get(key) is not None), None))
    return content if isinstance(content, str) else "" if is_blank(content) else str(content)


def as_messages(prompt: Prompt) -> Messages:
    return [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt


def with_tools_of(prompt: Prompt, messages: Messages) -> Messages:
    return ChatWithTools(messages, prompt.tools) if isinstance(prompt, ChatWithTools) else messages


def question_index(messages: Messages) -> int:
    return max((index for index, one in enumerate(messages) if one["role"] == "user"), default=len(messages) - 1)


def lone_text(prompt: Prompt) -> str | None:
    return prompt if isinstance(prompt, str) else prompt[0]["content"] if len(prompt) == 1 else None


def template_mark(text: str) -> str | None:
    """The opening marker of a common template. Such text is never wrapped, whatever the model."""
    match = _TEMPLATE_MARK.match(text)
    return match[1] if match else None


def ready_text(prompt: Prompt) -> str | None:
    """The prompt's text, if it looks like some chat template's output. Only the model's template can tell for sure."""
    text = lone_text(prompt) or ""
    if text.lstrip()[:1] not in ("<", "["):
        return None
    opening = _SPECIAL.match(text.lstrip().removeprefix("<s>"))
    return text if template_mark(text) or (opening and _SPECIAL.search(opening.string, opening.end())) else None
