"""The forms that a prompt can take: text, chat messages, or text that a chat template has already rendered."""

import re
from collections.abc import Mapping
from typing import Any

from aapo.data.rows import UnusableRowError, from_numpy, is_blank, is_message
from aapo.errors import AapoError

Messages = list[dict[str, Any]]
ToolSchema = dict[str, Any]  # This describes one tool, as JSON Schema.
Prompt = str | Messages


class RawText(str):
    """A prompt that is tokenised as it is, with no chat template."""


class ChatWithTools(Messages):
    """Messages whose row lists tools of its own for the chat template."""

    def __init__(self, messages: Messages, tools: list[ToolSchema]) -> None:
        super().__init__(messages)
        self.tools = tools


NO_TEMPLATE = "none"  # This value of chat_template turns the template off.
TEMPLATE_DATE = "2026-01-01"  # By default a chat template takes this for today's date.

_ROLE_ALIASES = {
    **dict.fromkeys(["human", "prompter"], "user"),
    **dict.fromkeys(["gpt", "chatgpt", "model", "bot", "ai"], "assistant"),
}
_ROLE_KEYS = ("role", "from")
_CONTENT_KEYS = ("content", "value", "text", "parts")

# This is matched only at the start of a text, so that a question about templates is still a question.
_TEMPLATE_MARKER = re.compile(
    r"\s*(?:<s>|<bos>)?\s*(<\|(?:im_start|begin_of_text|start_header_id|system|user)\|>"
    r"|<｜(?:begin▁of▁sentence|User)｜>|<start_of_turn>|\[INST\])"
)
_SPECIAL_TOKEN = re.compile(r"<[|｜][^<>\s]{1,40}>|<\w{1,40}\|>|<bos>|<\w+_TOKEN>|\[(?:gMASK|/?SYSTEM_PROMPT|/?INST)\]")


def read_messages(value: list[Any]) -> Messages:
    """Convert messages in any common notation, such as ShareGPT's, into ones with a `role` and a text `content`.

    For example, {"from": "human", "value": "Hi"} gives {"role": "user", "content": "Hi"}. Other fields are kept, for
    the templates that read them. A system message with no content is dropped. Raise if an item is not a message, or
    holds a part that is not text.
    """
    if not all(map(is_message, value)):
        raise AapoError("the question is a list, but not of chat messages. Give each a 'role' and a 'content'.")
    messages = []
    for message in value:
        role = (message.get("role") or message["from"]).strip().lower()
        content = _find_content(message)
        other_fields = {key: field for key, field in message.items() if key not in (*_ROLE_KEYS, *_CONTENT_KEYS)}
        if role != "system" or content is not None:
            messages.append({"role": _ROLE_ALIASES.get(role, role), "content": content_text(content), **other_fields})
    return messages


def _find_content(fields: Mapping[str, object]) -> object:
    """Return the first of a message's or part's fields `content`, `value`, `text` and `parts` that is set, or None."""
    return next((fields[key] for key in _CONTENT_KEYS if fields.get(key) is not None), None)


def content_text(content: object) -> str:
    """Return the text of a message's content, which may be text, null or a list of parts.

    Null gives "". Parts are joined by a newline, unless there is whitespace between them already. Raise
    `UnusableRowError` for a part that is not text, such as an image.
    """
    content = from_numpy(content)
    if isinstance(content, str):
        return content
    if isinstance(content, list | tuple):
        text = ""
        for part in filter(None, map(content_text, content)):
            needs_separator = text and not text[-1].isspace() and not part[0].isspace()
            text += f"\n{part}" if needs_separator else part
        return text
    if isinstance(content, Mapping):
        if content.get("type") not in (None, "text", "input_text", "output_text"):
            raise UnusableRowError(f"a message holds a part that is not text ({content['type']!s:.20})")
        return content_text(_find_content(content))
    return "" if is_blank(content) else str(content)


def as_messages(prompt: Prompt) -> Messages:
    """Return the prompt as messages. Text becomes one user message."""
    return [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt


def with_tools_of(prompt: Prompt, messages: Messages) -> Messages:
    """Return `messages` with the tools that `prompt` carries, if it has any."""
    return ChatWithTools(messages, prompt.tools) if isinstance(prompt, ChatWithTools) else messages


def question_index(messages: Messages) -> int:
    """Return the index of the last user message, or of the last message if none is the user's."""
    user_indices = [index for index, message in enumerate(messages) if message["role"] == "user"]
    return max(user_indices, default=len(messages) - 1)


def with_question(prompt: Prompt, question: str) -> Prompt:
    """Return the prompt with `question` in place of its text, or of the text of its last user message.

    In a chat with no user message, the last message gets it.
    """
    if isinstance(prompt, str):
        return type(prompt)(question)  # RawText stays RawText.
    index = question_index(prompt)
    return with_tools_of(prompt, [*prompt[:index], {**prompt[index], "content": question}, *prompt[index + 1 :]])


def single_text(prompt: Prompt) -> str | None:
    """Return the text of a prompt that is text or a single message, and None for a longer chat."""
    if isinstance(prompt, str):
        return prompt
    return prompt[0]["content"] if len(prompt) == 1 else None


def find_template_marker(text: str) -> str | None:
    """Return the marker of a common chat template, such as <|im_start|>, if the text begins with one.

    Such text is never templated again, whatever the model.
    """
    match = _TEMPLATE_MARKER.match(text)
    return match[1] if match else None


def templated_text(prompt: Prompt) -> str | None:
    """Return the prompt's text if it looks like the output of some chat template, and otherwise None.

    It does if it is text or a single message, and begins with a marker such as <|im_start|>, or with one of several
    special tokens in it. This is a guess. Only the model's own template can tell for sure, with
    `ChatTemplate.is_rendered`.
    """
    text = single_text(prompt) or ""
    if text.lstrip()[:1] not in ("<", "["):
        return None
    first_token = _SPECIAL_TOKEN.match(text.lstrip().removeprefix("<s>"))
    has_two_tokens = first_token and _SPECIAL_TOKEN.search(first_token.string, first_token.end())
    return text if find_template_marker(text) or has_two_tokens else None
