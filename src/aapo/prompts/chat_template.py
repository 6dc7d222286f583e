"""A chat template: giving it messages in the form it wants, and knowing its output when we meet it."""

import datetime
import json
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jinja2
import jinja2.meta

from aapo.data.messages import Messages, Schema, question_index
from aapo.data.schema.tool_history import map_arguments
from aapo.errors import AapoError, did_you_mean, summarise
from aapo.prompts.tool_text import spelt_out
from aapo.utils.console import notice, warn

_GIVEN_BY_US = {"messages", "add_generation_prompt", "raise_exception", "strftime_now"}
_READ_BY_TRANSFORMERS = {"tools", "documents", "chat_template"}
# Recipes carry these from model to model, so where a template has no use for one, it is no slip of the pen.
_USUAL_ARGUMENTS = {"enable_thinking", "reasoning_effort"}
# The roles whose content is given as a list of parts, in the order tried.
_PART_ROLES: list[Collection[str]] = [(), ("system", "user", "assistant", "tool"), ("user", "assistant"), ("user",)]
_PART_ROLES += [("system",)]
_MARKER = re.compile(r"<[^<>\s]+>|\[[^\[\]\s]+\]")
_PROBE = "qzprobe"


def own_template(tokenizer: Any) -> Any:
    """Older multimodal checkpoints keep theirs in a file that only the processor reads."""
    if not tokenizer.chat_template and tokenizer.name_or_path:
        with suppress(OSError, ValueError, KeyError):
            return json.loads(Path(tokenizer.name_or_path, "chat_template.json").read_bytes())["chat_template"]
    return tokenizer.chat_template


def check_arguments(template: str, arguments: Mapping[str, Any]) -> None:
    """Jinja ignores an argument that the template never reads, so a misspelt one would do nothing."""
    if not arguments:
        return
    plain = re.sub(r"\{%[-+]?\s*(end)?generation\s*[-+]?%\}", "", template)  # a tag of transformers' own
    try:
        syntax = jinja2.Environment(extensions=["jinja2.ext.loopcontrols"]).parse(plain)
        variables = jinja2.meta.find_undeclared_variables(syntax) - _GIVEN_BY_US
    except jinja2.TemplateError:
        return  # rendering reports it
    for name in sorted(arguments.keys() - variables - _READ_BY_TRANSFORMERS):
        hint = did_you_mean(name, variables)
        if hint or name not in _USUAL_ARGUMENTS:
            hint = hint or f" Remove it. The template reads: {', '.join(sorted(variables)) or 'no arguments'}."
            raise AapoError(f"chat_template_kwargs has '{name}', which the chat template never reads.{hint}")
        notice(f"chat_template_kwargs: this chat template has no '{name}', so it has no effect.")


class ChatTemplate:
    def __init__(
        self, tokenizer: Any, text: Any, arguments: Mapping[str, Any], date: datetime.date, prefills: bool = True
    ) -> None:
        """With `prefills`, a closing assistant message is left open for the model to continue."""
        self.tokenizer, self.arguments, self.date, self.prefills = tokenizer, dict(arguments), date, prefills
        text = self.arguments.pop("chat_template", None) or text
        if isinstance(tokenizer.chat_template, dict):  # several, by name
            with suppress(ValueError):
                text = tokenizer.get_chat_template(text if isinstance(text, str) else None, arguments.get("tools"))
        self.text: str = text if isinstance(text, str) else next(iter(text.values()))
        self.spelt_tools: Sequence[Schema] = ()  # those that it has no place for, so that they go into the messages
        self._part_roles: dict[tuple[str, ...], Collection[str]] = {}

    @property
    def is_dated(self) -> bool:
        return "strftime_now" in self.text

    def with_tools(self, tools: Sequence[Schema]) -> "ChatTemplate":
        several = self.tokenizer.chat_template  # by name, and perhaps one of them for tools
        text = several if isinstance(several, dict) and self.text == several.get("default") else self.text
        own = ChatTemplate(self.tokenizer, text, {**self.arguments, "tools": list(tools)}, self.date, self.prefills)
        with suppress(AapoError):
            with_them, without = (one.render([{"role": "user", "content": _PROBE}]) for one in (own, self))
            name = next(filter(None, (tool.get("function", tool).get("name") for tool in tools)))
            if with_them.count(name) > without.count(name):
                return own
        spelt = ChatTemplate(self.tokenizer, self.text, self.arguments, self.date, self.prefills)
        spelt.spelt_tools = tools
        return spelt

    def render(self, messages: Messages, quiet: bool = False) -> str:
        """The prompt, which is sure to hold the question."""
        messages = spelt_out(messages, self.spelt_tools) if self.spelt_tools else messages
        roles = tuple(message["role"] for message in messages)
        if roles not in self._part_roles:
            self._part_roles[roles] = self._find_part_roles(messages, quiet)
        text = self.apply(messages, self._part_roles[roles], self._is_prefill(messages))
        if messages[question_index(messages)]["content"].strip() not in text:  # reworded, or lost
            return self.apply(messages, self._find_part_roles(messages, quiet), self._is_prefill(messages))
        return text

    def apply(
        self, messages: Messages, part_roles: Collection[str] = (), is_prefill: bool = False, opens_reply: bool = True
    ) -> str:
        shaped = [
            {**one, "content": [{"type": "text", "text": one["content"]}]} if one["role"] in part_roles else one
            for one in messages
        ]
        now = datetime.datetime.combine(self.date, datetime.time())
        arguments = {"strftime_now": now.strftime, **self.arguments}
        arguments |= {"continue_final_message": True} if is_prefill else {"add_generation_prompt": opens_reply}
        render = partial(self.tokenizer.apply_chat_template, chat_template=self.text, tokenize=False, **arguments)
        try:
            return render(shaped)
        except Exception as error:  # a template is a program, and may raise anything
            with suppress(Exception):  # DeepSeek's take a call's arguments only as text
                return render(map_arguments(shaped, partial(json.dumps, ensure_ascii=False)))
            raise AapoError(
                f"The chat template refused a prompt ({summarise(error)}). "
                "Check the messages' roles, system_prompt, chat_template and chat_template_kwargs."
            ) from None

    def _is_prefill(self, messages: Messages) -> bool:
        return self.prefills and messages[-1]["role"] == "assistant"

    def has_rendered(self, text: str) -> bool:
        """Whether `text` is this template's output. A question that only quotes a marker is not."""
        bare = text.lstrip().removeprefix(self.tokenizer.bos_token or "").lstrip()
        if any(bare.startswith(head) and bare.endswith(tail) for head, tail in self._unopened_frames):
            return True
        openings, closings, ending = self._frame
        text = text.strip()
        body = text.removeprefix(self.tokenizer.bos_token or "").lstrip()
        if body != text or body.startswith(openings):
            return any(closing in body[1:] for closing in closings) or not closings
        return _MARKER.search(ending) is not None and text.endswith(ending) and len(_MARKER.findall(text)) > 1

    @cached_property
    def _frame(self) -> tuple[tuple[str, ...], list[str], str]:
        """What a prompt may open with, the markers that follow the question, and all that follows it."""
        user = {"role": "user", "content": _PROBE}
        openings, ending = [], ""
        for messages in ([{**user, "role": "system"}, user], [user]):
            with suppress(AapoError):
                head, *_, ending = self.apply(messages, self._find_part_roles(messages, quiet=True)).split(_PROBE)
                head = head.strip().removeprefix(self.tokenizer.bos_token or "").strip()
                openings += _MARKER.findall(head) + head.splitlines()[:1] + head.splitlines()[-1:]
        closings = _MARKER.findall(ending) + [line.strip() for line in ending.splitlines() if line.strip()]
        return tuple(openings), closings, ending.strip()

    @cached_property
    def _unopened_frames(self) -> list[tuple[str, str]]:
        """What stands before and after the messages when there is no generation prompt."""
        user = {"role": "user", "content": _PROBE}
        frames = []
        for messages in ([{**user, "role": "system"}, user], [user]):
            with suppress(AapoError, ValueError):
                text = self.apply(messages, self._find_part_roles(messages, quiet=True), opens_reply=False)
                head, *_, tail = text.lstrip().removeprefix(self.tokenizer.bos_token or "").lstrip().split(_PROBE)
                # A question may well open with "Question: " itself, so such a head needs its tail, spaces and all.
                is_own_line = head.endswith("\n") and not tail.strip()
                if head and (tail or is_own_line):
                    frames.append((head, "" if is_own_line else tail))
        return frames

    def _find_part_roles(self, messages: Messages, quiet: bool = False) -> Collection[str]:
        """Some templates loop over a content's parts, and so make nothing of plain text."""
        tags = [f"{_PROBE}{index}z" for index in range(len(messages))]
        tagged = [{**one, "content": one["content"] + tag} for one, tag in zip(messages, tags, strict=True)]
        outcomes, errors = [], []
        for part_roles in _PART_ROLES:
            try:
                text = self.apply(tagged, part_roles, self._is_prefill(messages)).lower()
            except AapoError as error:
                errors.append(error)
                continue
            lost = [index for index, tag in enumerate(tags) if tag not in text]
            is_printed_list = bool(part_roles) and any(f"{tag}{quote}}}]" in text for tag in tags for quote in "'\"")
            if question_index(messages) not in lost and not is_printed_list:
                outcomes.append((lost, part_roles))
                if not lost:
                    break
        if not outcomes:
            if len(errors) == len(_PART_ROLES):
                raise errors[0]
            raise AapoError(
                "The chat template leaves the question out of the prompt, whether it is given as text or as "
                "parts. Set chat_template to one that works, or to none."
            )
        lost, part_roles = min(outcomes, key=lambda outcome: len(outcome[0]))
        if lost and not quiet and tuple(one["role"] for one in messages) not in self._part_roles:
            warn(f"the chat template leaves the {messages[lost[0]]['role']} message out of the prompt.")
        return part_roles
