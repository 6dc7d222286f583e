"""Rendering messages with a chat template, and recognising text that the template has already rendered."""

import copy
import datetime
import json
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2
import jinja2.meta

from aapo.data.messages import Messages, ToolSchema, question_index
from aapo.data.schema.tool_history import map_call_arguments
from aapo.errors import AapoError, did_you_mean, summarise_error
from aapo.prompts.tool_text import inline_tools
from aapo.utils.console import notice, warn

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

TemplateSource = str | dict[str, str]  # This is a Jinja template, or several of them by name.

_BUILTIN_VARIABLES = {"messages", "add_generation_prompt", "raise_exception", "strftime_now"}
_TRANSFORMERS_KWARGS = {"tools", "documents", "chat_template"}
# Recipes carry these from model to model, so one that a template does not read is not a typo.
_COMMON_KWARGS = {"enable_thinking", "reasoning_effort"}
# Each entry names the roles whose content is given as a list of parts instead of text. They are tried in order.
_PART_ROLES_TO_TRY: list[Collection[str]] = [
    (),
    ("system", "user", "assistant", "tool"),
    ("user", "assistant"),
    ("user",),
    ("system",),
]
_MARKER = re.compile(r"<[^<>\s]+>|\[[^\[\]\s]+\]")  # This matches a marker such as <|im_end|> or [INST].
# Rendering this word, which no template contains, shows what a template writes around a message.
_PROBE = "qzprobe"
_PROBE_CHAT = [{"role": "user", "content": _PROBE}]
_PROBE_CHAT_WITH_SYSTEM = [{"role": "system", "content": _PROBE}, *_PROBE_CHAT]


def load_model_template(tokenizer: "PreTrainedTokenizerBase") -> TemplateSource | None:
    """Return the model's own chat template, or None if it has none.

    If the tokenizer has no template, this tries chat_template.json, where older multimodal models keep theirs.
    """
    if not tokenizer.chat_template and tokenizer.name_or_path:
        with suppress(OSError, ValueError, KeyError):
            return json.loads(Path(tokenizer.name_or_path, "chat_template.json").read_bytes())["chat_template"]
    return tokenizer.chat_template


def validate_template_kwargs(template: str, kwargs: Mapping[str, Any]) -> None:
    """Raise if `kwargs` has a name that the template never reads. Jinja would ignore it, and so hide a typo.

    A name that recipes carry from model to model, such as `enable_thinking`, usually gets only a notice.
    """
    if not kwargs:
        return
    plain_jinja = re.sub(r"\{%[-+]?\s*(end)?generation\s*[-+]?%\}", "", template)  # Only transformers has this tag.
    try:
        syntax = jinja2.Environment(extensions=["jinja2.ext.loopcontrols"]).parse(plain_jinja)
        variables = jinja2.meta.find_undeclared_variables(syntax) - _BUILTIN_VARIABLES
    except jinja2.TemplateError:
        return  # Rendering reports the error.
    for name in sorted(kwargs.keys() - variables - _TRANSFORMERS_KWARGS):
        hint = did_you_mean(name, variables)
        if hint or name not in _COMMON_KWARGS:
            hint = hint or f" Remove it. The template reads: {', '.join(sorted(variables)) or 'no arguments'}."
            raise AapoError(f"chat_template_kwargs has '{name}', which the chat template never reads.{hint}")
        notice(f"chat_template_kwargs: this chat template has no '{name}', so it has no effect.")


class _PromptMarkers(NamedTuple):
    """The fixed text by which a template's output can be recognised."""

    openings: tuple[str, ...]  # A rendered prompt begins with one of these.
    closings: list[str]  # These are the markers and lines of `ending`.
    ending: str  # This is all that follows the question, including the generation prompt.


class ChatTemplate:
    """A chat template with its arguments. It finds out in which form the template needs its messages."""

    def __init__(
        self,
        tokenizer: "PreTrainedTokenizerBase",
        source: TemplateSource,
        kwargs: Mapping[str, Any],
        date: datetime.date,
        allows_prefill: bool = True,
    ) -> None:
        self.tokenizer = tokenizer
        self.kwargs = dict(kwargs)
        self.date = date  # The template takes this for today's date.
        self.allows_prefill = allows_prefill  # A final assistant message is left open for the model to continue.
        self.opens_next_turn = True
        source = self.kwargs.pop("chat_template", None) or source
        if isinstance(tokenizer.chat_template, dict):  # The tokenizer has several templates, by name.
            with suppress(ValueError):
                source = tokenizer.get_chat_template(source if isinstance(source, str) else None, kwargs.get("tools"))
        self.text = source if isinstance(source, str) else next(iter(source.values()))
        # The template cannot show these, so they go into the messages as text.
        self.inlined_tools: Sequence[ToolSchema] = ()
        self._part_roles: dict[tuple[str, ...], Collection[str]] = {}  # The keys are the roles of a chat, in order.

    @property
    def uses_date(self) -> bool:
        """Whether the template writes today's date into the prompt."""
        return "strftime_now" in self.text

    def with_tools(self, tools: Sequence[ToolSchema]) -> "ChatTemplate":
        """Return a template that shows these tools: natively if it can, or else as text in the first message."""
        named = self.tokenizer.chat_template  # If there are several templates, one of them may be for tools.
        source = named if isinstance(named, dict) and self.text == named.get("default") else self.text
        kwargs = {**self.kwargs, "tools": list(tools)}
        native = ChatTemplate(self.tokenizer, source, kwargs, self.date, self.allows_prefill)
        with suppress(AapoError):
            text_with_tools = native.render(_PROBE_CHAT)
            text_without = self.render(_PROBE_CHAT)
            name = next(filter(None, (tool.get("function", tool).get("name") for tool in tools)))
            if text_with_tools.count(name) > text_without.count(name):
                return native
        inlined = ChatTemplate(self.tokenizer, self.text, self.kwargs, self.date, self.allows_prefill)
        inlined.inlined_tools = tools
        return inlined

    @cached_property
    def for_complete_chats(self) -> "ChatTemplate":
        """A copy that renders finished chats: it adds no generation prompt, and treats no message as a prefill."""
        other = copy.copy(self)
        other.allows_prefill, other.opens_next_turn, other._part_roles = False, False, {}
        return other

    def render(self, messages: Messages, quiet: bool = False) -> str:
        """Return the prompt text for these messages. Raise if the template fails, or leaves out the question.

        If it leaves out another message there is a warning, unless `quiet` is set.
        """
        if self.inlined_tools:
            messages = inline_tools(messages, self.inlined_tools)
        roles = tuple(message["role"] for message in messages)
        if roles not in self._part_roles:
            self._part_roles[roles] = self._find_part_roles(messages, quiet)
        text = self.apply(messages, self._part_roles[roles], self._is_prefill(messages))
        if messages[question_index(messages)]["content"].strip() not in text:  # The template reworded or lost it.
            return self.apply(messages, self._find_part_roles(messages, quiet), self._is_prefill(messages))
        return text

    def apply(
        self,
        messages: Messages,
        part_roles: Collection[str] = (),
        is_prefill: bool = False,
        add_generation_prompt: bool = True,
    ) -> str:
        """Return the text from the tokenizer's `apply_chat_template`, without checking that it holds the messages.

        Messages whose role is in `part_roles` get their content as a list of parts. `is_prefill` leaves the last
        message open for the model to continue. Raise `AapoError` if the template fails.
        """
        messages = [_with_content_parts(message) if message["role"] in part_roles else message for message in messages]
        now = datetime.datetime.combine(self.date, datetime.time())
        kwargs = {"strftime_now": now.strftime, **self.kwargs}
        add_generation_prompt &= self.opens_next_turn
        kwargs |= {"continue_final_message": True} if is_prefill else {"add_generation_prompt": add_generation_prompt}
        render = partial(self.tokenizer.apply_chat_template, chat_template=self.text, tokenize=False, **kwargs)
        try:
            return render(messages)
        except Exception as error:  # A template is a program, and may raise anything.
            with suppress(Exception):  # DeepSeek's templates take a call's arguments only as text.
                return render(map_call_arguments(messages, partial(json.dumps, ensure_ascii=False)))
            raise AapoError(
                f"The chat template refused a prompt ({summarise_error(error)}). "
                "Check the messages' roles, system_prompt, chat_template and chat_template_kwargs."
            ) from None

    def is_rendered(self, text: str) -> bool:
        """Return whether `text` is this template's output. A question that only quotes a marker is not."""
        body = self._strip_start_token(text)
        if any(body.startswith(head) and body.endswith(tail) for head, tail in self._frames_without_generation_prompt):
            return True
        openings, closings, ending = self._markers
        text = text.strip()
        body = self._strip_start_token(text)
        if body != text or body.startswith(openings):
            return not closings or any(closing in body[1:] for closing in closings)
        return _MARKER.search(ending) is not None and text.endswith(ending) and len(_MARKER.findall(text)) > 1

    def _is_prefill(self, messages: Messages) -> bool:
        """Return whether the last message is the assistant's, and is to be left open for the model to continue."""
        return self.allows_prefill and messages[-1]["role"] == "assistant"

    def _strip_start_token(self, text: str) -> str:
        """Remove the whitespace and the BOS token at the start of the text."""
        return text.lstrip().removeprefix(self.tokenizer.bos_token or "").lstrip()

    @cached_property
    def _markers(self) -> _PromptMarkers:
        """The fixed text that this template writes before and after the messages, found by rendering two test chats."""
        openings, ending = [], ""
        for messages in (_PROBE_CHAT_WITH_SYSTEM, _PROBE_CHAT):
            with suppress(AapoError):
                head, *_, ending = self.apply(messages, self._find_part_roles(messages, quiet=True)).split(_PROBE)
                head = self._strip_start_token(head).rstrip()
                openings += _MARKER.findall(head) + head.splitlines()[:1] + head.splitlines()[-1:]
        closings = _MARKER.findall(ending) + [line.strip() for line in ending.splitlines() if line.strip()]
        return _PromptMarkers(tuple(openings), closings, ending.strip())

    @cached_property
    def _frames_without_generation_prompt(self) -> list[tuple[str, str]]:
        """The texts that the template writes before and after the messages, if it adds no generation prompt."""
        frames = []
        for messages in (_PROBE_CHAT_WITH_SYSTEM, _PROBE_CHAT):
            with suppress(AapoError, ValueError):
                text = self.apply(messages, self._find_part_roles(messages, quiet=True), add_generation_prompt=False)
                head, *_, tail = self._strip_start_token(text).split(_PROBE)
                # A question may itself begin with "Question: ", so such a head counts only with its exact tail.
                is_head_enough = head.endswith("\n") and not tail.strip()
                if head and (tail or is_head_enough):
                    frames.append((head, "" if is_head_enough else tail))
        return frames

    def _find_part_roles(self, messages: Messages, quiet: bool = False) -> Collection[str]:
        """Return the roles whose content must be a list of parts, so that the template loses the fewest messages.

        Some templates loop over a content's parts, and so print nothing for plain text. Raise if the question is lost
        in every form. Warn if another message is lost, unless `quiet` is set.
        """
        tags = [f"{_PROBE}{index}z" for index in range(len(messages))]
        tagged = [{**message, "content": message["content"] + tag} for message, tag in zip(messages, tags, strict=True)]
        usable, errors = [], []
        for part_roles in _PART_ROLES_TO_TRY:
            try:
                text = self.apply(tagged, part_roles, self._is_prefill(messages)).lower()
            except AapoError as error:
                errors.append(error)
                continue
            lost = [index for index, tag in enumerate(tags) if tag not in text]
            # A template that expects text prints a list of parts as Python or JSON.
            is_printed_list = bool(part_roles) and any(f"{tag}{quote}}}]" in text for tag in tags for quote in "'\"")
            if question_index(messages) not in lost and not is_printed_list:
                usable.append((lost, part_roles))
                if not lost:
                    break
        if not usable:
            if len(errors) == len(_PART_ROLES_TO_TRY):
                raise errors[0]
            raise AapoError(
                "The chat template leaves the question out of the prompt, whether it is given as text or as "
                "parts. Set chat_template to one that works, or to none."
            )
        lost, part_roles = min(usable, key=lambda attempt: len(attempt[0]))
        is_first_such_chat = tuple(message["role"] for message in messages) not in self._part_roles
        if lost and is_first_such_chat and not quiet:
            warn(f"the chat template leaves the {messages[lost[0]]['role']} message out of the prompt.")
        return part_roles


def _with_content_parts(message: dict[str, Any]) -> dict[str, Any]:
    """Return the message with its text wrapped in a list of one part, as multimodal templates expect."""
    return {**message, "content": [{"type": "text", "text": message["content"]}]}
