"""Turning problems into prompt tokens, and completion tokens into text."""

import copy
import datetime
import json
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from aapo.data.messages import (
    NO_TEMPLATE,
    TEMPLATE_DATE,
    ChatWithTools,
    Prompt,
    RawText,
    Schema,
    as_messages,
    lone_text,
    ready_text,
    template_mark,
)
from aapo.data.options import READER_VERSION
from aapo.data.problems import Problem, ProblemSet
from aapo.errors import AapoError
from aapo.grading.extract.reasoning import ReasoningParser
from aapo.prompts.chat_template import ChatTemplate, check_arguments, own_template
from aapo.utils.console import notice, warn, with_progress

_CHUNK = 1024


@dataclass(frozen=True)
class PromptOptions:
    system_prompt: str | None = None
    chat_template: str | None = None
    chat_template_kwargs: dict[str, Any] = field(default_factory=dict)
    template_date: str = TEMPLATE_DATE
    reader_version: int = READER_VERSION
    trl_prompts: bool = False
    continue_final_message: bool = False


class PromptCodec:
    def __init__(self, tokenizer: Any, end_ids: Collection[int], how: PromptOptions) -> None:
        self.tokenizer, self.system_prompt, self.version = tokenizer, how.system_prompt, how.reader_version
        self.is_verbatim = how.chat_template == NO_TEMPLATE
        self.template: ChatTemplate | None = None
        text = how.chat_template or (own_template(tokenizer) if self.version > 1 else tokenizer.chat_template)
        if text and not self.is_verbatim:
            date = datetime.date.fromisoformat(how.template_date)
            prefills = how.continue_final_message or not how.trl_prompts
            self.template = ChatTemplate(tokenizer, text, how.chat_template_kwargs, date, prefills)
        self._template_without_tools = self.template
        self._templates_by_tools: dict[str, ChatTemplate] = {}
        self._is_for_trl = how.trl_prompts
        self._sends_raw_text = not how.system_prompt  # a system message needs the template
        if self.version > 1:
            check_arguments(self.template.text if self.template else "", how.chat_template_kwargs)
        self._hidden_ids = {*end_ids, tokenizer.pad_token_id}

    def with_tools(self, tools: Sequence[Schema]) -> "PromptCodec":
        if self.template is None:
            raise AapoError(
                "Tools need a chat template, to tell the turns apart. Set chat_template, or use a chat model."
            )
        other = copy.copy(self)
        other.template = self.template.with_tools(tools) if tools else self.template
        other._sends_raw_text = False
        return other

    @cached_property
    def reasoning(self) -> ReasoningParser:
        return ReasoningParser.of(self.tokenizer, self.template.text if self.template else "")

    def render(self, prompt: Prompt) -> str:
        if (text := self._finished_text(prompt)) is not None:
            return text
        messages = as_messages(prompt)
        if self.is_verbatim:
            return "\n\n".join(message["content"] for message in messages)
        if self.system_prompt and messages[0]["role"] != "system":
            messages = [{"role": "system", "content": self.system_prompt}, *messages]
        if self.template is None:
            text = "\n\n".join(message["content"] for message in messages)
            is_prefill = messages[-1]["role"] == "assistant"
            gets_newline = self.version == 1 or (self.version == 2 and not is_prefill)
            return f"{text}\n" if gets_newline else text
        template = self._template_with(prompt.tools) if isinstance(prompt, ChatWithTools) else self.template
        return template.render(messages) if self.version > 1 else template.apply(messages)

    def encode(self, prompts: Sequence[Prompt]) -> Iterator[list[int]]:
        # A chat template writes the start token itself, if the model wants one.
        start = self._start_token()
        for first in range(0, len(prompts), _CHUNK):
            chunk = prompts[first : first + _CHUNK]
            texts = [re.sub("[\ud800-\udfff]", "\ufffd", self.render(prompt)) for prompt in chunk]
            encoded = self.tokenizer(texts, add_special_tokens=False, verbose=False)["input_ids"]
            for prompt, text, ids in zip(chunk, texts, encoded, strict=True):
                if self._is_raw(prompt):
                    yield self.tokenizer(text, verbose=False)["input_ids"]
                    continue
                is_ours = self.template and self._finished_text(prompt) is None
                yield ids if is_ours or ids[: len(start)] == start else start + ids

    def decode(self, completion_ids: Sequence[int]) -> str:
        """Think tags may be special tokens, so only end and pad tokens are dropped."""
        shown = [token for token in completion_ids if token not in self._hidden_ids]
        return self.tokenizer.decode(shown, skip_special_tokens=False, clean_up_tokenization_spaces=False)

    def drop_overlong(self, found: ProblemSet, limit: int, advice: str) -> None:
        problems, found.problems = list(map(self.with_its_spaces, found.problems)), []
        prompts = [problem.prompt for problem in problems]
        encoded = with_progress(self.encode(prompts), f"Tokenising {found.origin}", len(prompts))
        for problem, ids in zip(problems, encoded, strict=True):
            if len(ids) > limit:
                found.leave_out(problem.number, f"the prompt has over {limit} tokens ({advice})")
            else:
                found.problems.append(problem)
                found.longest_prompt = max(found.longest_prompt, len(ids))
        self._warn_of_templated(found.origin, prompts)
        self._warn_of_untemplated(found.origin, prompts)
        if self.version == 1 and problems and problems[0].question.strip() not in self.render(prompts[0]):
            warn("the first release's prompts for this model lack the question. Start a new output_dir.")

    def with_its_spaces(self, problem: Problem) -> Problem:
        """The reader trims a question, but text that goes to the model as it is must keep its last line end."""
        if problem.as_stored is None:
            return problem
        is_bare = self.is_verbatim or (self.template is None and self.version > 2)
        if is_bare or self._finished_text(problem.as_stored):
            return replace(problem, prompt=problem.as_stored)
        return problem

    def _is_raw(self, prompt: Prompt) -> bool:
        return self._sends_raw_text and isinstance(prompt, RawText)

    def _template_with(self, tools: list[Schema]) -> ChatTemplate:
        """A row's own tools take the place of the run's."""
        assert self._template_without_tools is not None
        key = json.dumps(tools, default=str)
        if key not in self._templates_by_tools:
            if len(self._templates_by_tools) > _CHUNK:
                self._templates_by_tools.clear()
            self._templates_by_tools[key] = self._template_without_tools.with_tools(tools)
        return self._templates_by_tools[key]

    def _finished_text(self, prompt: Prompt) -> str | None:
        """The prompt's text, if it goes to the model as it is."""
        if self._is_for_trl and isinstance(prompt, list) and not self.is_verbatim:
            return None
        text = lone_text(prompt)
        if text is None or self.is_verbatim or self._is_raw(prompt) or template_mark(text):
            return text
        return text if self.version > 1 and self.template and self.template.has_rendered(text) else None

    def _warn_of_templated(self, origin: str, prompts: Sequence[Prompt]) -> None:
        advice = "To avoid that, set question_column to a column of plain questions."
        finished = next(filter(None, map(self._finished_text, prompts)), None)
        if finished is None:
            if self.template and any(map(ready_text, prompts)):
                warn(f"{origin} seems to be templated for another model, and is wrapped again. {advice}")
            return
        faults = ["system_prompt is not added"] if self.system_prompt else []
        mark = template_mark(finished)
        if (
            mark
            and mark not in (self.template.text if self.template else "")
            and mark not in self.tokenizer.get_added_vocab()
        ):
            faults.append(f"this model does not know their {mark}")
        if faults and self.is_verbatim:
            notice(f"{origin}: with chat_template set to none the prompts go as they are, so {' and '.join(faults)}.")
        elif faults:
            notice(
                f"{origin}: the prompts are already templated and are used as they are, so note that "
                f"{' and '.join(faults)}. {advice}"
            )

    def _warn_of_untemplated(self, origin: str, prompts: Sequence[Prompt]) -> None:
        if self.template is None and any(isinstance(prompt, ChatWithTools) for prompt in prompts):
            warn(f"{origin} has a tools column, and there is no chat template to show it. Set chat_template.")
        if self.template is None and self._is_for_trl and any(isinstance(prompt, list) for prompt in prompts):
            warn(f"{origin} has messages, and there is no chat template. Their texts are joined by blank lines.")
        if (raw := next(filter(self._is_raw, prompts), None)) is None:
            return
        if self.template and not self.template.has_rendered(str(raw)):
            notice(
                f"{origin}: as in TRL, text prompts get no chat template. To apply it, give them as messages, "
                "or set trl_prompts to false."
            )
        start = self._start_token()
        if start and next(self.encode([raw]))[:2] == start * 2:
            warn(f"the prompts of {origin} begin with the start token, and as in TRL get a second. Remove theirs.")

    def _start_token(self) -> list[int]:
        start = self.tokenizer.bos_token_id
        return [start] if start is not None and self.tokenizer("a")["input_ids"][0] == start else []
