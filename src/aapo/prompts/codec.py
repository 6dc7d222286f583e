"""`PromptCodec`, which turns prompts into tokens, and completion tokens into text."""

import copy
import datetime
import json
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from aapo.data.messages import (
    NO_TEMPLATE,
    TEMPLATE_DATE,
    ChatWithTools,
    Messages,
    Prompt,
    RawText,
    ToolSchema,
    as_messages,
    find_template_marker,
    single_text,
    templated_text,
)
from aapo.data.problems import Problem, ProblemSet
from aapo.errors import AapoError
from aapo.grading.extract.reasoning import ReasoningParser
from aapo.prompts.chat_template import ChatTemplate, TemplateSource, load_model_template, validate_template_kwargs
from aapo.utils.console import notice, warn, with_progress

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

_ENCODE_BATCH_SIZE = 1024
_MAX_CACHED_TEMPLATES = 1024
_SURROGATES = re.compile("[\ud800-\udfff]")  # JSON can hold a lone surrogate, and tokenizers reject it.


@dataclass(frozen=True)
class PromptOptions:
    """How to build prompts. Each field is filled from the setting of the same name."""

    system_prompt: str | None = None
    chat_template: str | None = None
    chat_template_kwargs: dict[str, Any] = field(default_factory=dict)
    template_date: str = TEMPLATE_DATE
    trl_prompts: bool = False
    continue_final_message: bool = False


class PromptCodec:
    """A tokenizer with its chat template and system prompt. It encodes prompts and decodes completions."""

    def __init__(self, tokenizer: "PreTrainedTokenizerBase", end_ids: Collection[int], options: PromptOptions) -> None:
        self.tokenizer = tokenizer
        self.options = options
        self.is_verbatim = options.chat_template == NO_TEMPLATE  # Not even the system prompt is added.
        self.template: ChatTemplate | None = None
        source = options.chat_template or self._load_model_template()
        if source and not self.is_verbatim:
            date = datetime.date.fromisoformat(options.template_date)
            allows_prefill = options.continue_final_message or not options.trl_prompts
            self.template = ChatTemplate(tokenizer, source, options.chat_template_kwargs, date, allows_prefill)
        self._validate_template_kwargs()
        self._template_without_tools = self.template
        self._templates_by_tools: dict[str, ChatTemplate] = {}
        self._allows_raw_text = not options.system_prompt  # A system message needs the template.
        self.end_ids = end_ids
        self._hidden_ids = {*end_ids, tokenizer.pad_token_id}

    def with_tools(self, tools: Sequence[ToolSchema]) -> "PromptCodec":
        """Return a copy whose prompts show these tools. Raise if there is no chat template."""
        if self.template is None:
            raise AapoError(
                "Tools need a chat template, to tell the turns apart. Set chat_template, or use a chat model."
            )
        codec = copy.copy(self)
        codec.template = self.template.with_tools(tools) if tools else self.template
        codec._allows_raw_text = False
        return codec

    @cached_property
    def reasoning(self) -> ReasoningParser:
        """The parser that separates this model's reasoning from its reply."""
        return ReasoningParser.from_tokenizer(self.tokenizer, self.template.text if self.template else "")

    def applies_template(self, prompt: Prompt) -> bool:
        """Return whether the chat template wraps this prompt."""
        return self.template is not None and self._passthrough_text(prompt) is None

    def render(self, prompt: Prompt, is_complete: bool = False) -> str:
        """Return the text that the model reads for this prompt, with any system prompt and chat template applied.

        With `is_complete`, the prompt is a finished chat, so its last turn is closed and no generation prompt follows.
        """
        if (text := self._passthrough_text(prompt)) is not None:
            return text
        messages = as_messages(prompt)
        if self.is_verbatim:
            return _join_contents(messages)
        if self.options.system_prompt and messages[0]["role"] != "system":
            messages = [{"role": "system", "content": self.options.system_prompt}, *messages]
        if self.template is None:
            return self._render_without_template(messages)
        template = self._template_for_tools(prompt.tools) if isinstance(prompt, ChatWithTools) else self.template
        if is_complete:
            return template.for_complete_chats.render(messages, quiet=True)
        return self._render_with_template(template, messages)

    def encode(self, prompts: Sequence[Prompt]) -> Iterator[list[int]]:
        """Yield the token ids of each rendered prompt."""
        bos_ids = self._added_bos_ids()
        for start in range(0, len(prompts), _ENCODE_BATCH_SIZE):
            batch = prompts[start : start + _ENCODE_BATCH_SIZE]
            texts = [_SURROGATES.sub("\ufffd", self.render(prompt)) for prompt in batch]
            encoded = self.tokenizer(texts, add_special_tokens=False, verbose=False)["input_ids"]
            for prompt, text, ids in zip(batch, texts, encoded, strict=True):
                if self._is_raw_text(prompt):
                    yield self.tokenizer(text, verbose=False)["input_ids"]
                elif self.applies_template(prompt):
                    yield ids  # A chat template writes the BOS token itself, if the model needs one.
                else:
                    yield ids if ids[: len(bos_ids)] == bos_ids else bos_ids + ids

    def tokenise(self, text: str) -> list[int]:
        """Return the token ids of a text, with no special token added."""
        return self.tokenizer(_SURROGATES.sub("\ufffd", text), add_special_tokens=False, verbose=False)["input_ids"]

    def decode(self, completion_ids: Sequence[int]) -> str:
        """Return a completion's text without end and pad tokens. Other special tokens, such as <think>, are kept."""
        ids = [token for token in completion_ids if token not in self._hidden_ids]
        return self.tokenizer.decode(ids, skip_special_tokens=False, clean_up_tokenization_spaces=False)

    def drop_overlong(self, data: ProblemSet, limit: int, advice: str) -> None:
        """Remove from `data` the problems whose prompts have over `limit` tokens, and record them as left out.

        `advice` is added to the recorded reason, to tell the user what to do. This also sets `data.longest_prompt`,
        restores the whitespace of untemplated prompts, and warns if prompts and template do not fit together.
        """
        problems = [self.with_original_whitespace(problem) for problem in data.problems]
        prompts = [problem.prompt for problem in problems]
        encoded = with_progress(self.encode(prompts), f"Tokenising {data.origin}", len(prompts))
        data.problems = []
        for problem, ids in zip(problems, encoded, strict=True):
            if len(ids) > limit:
                data.leave_out(problem.number, f"the prompt has over {limit} tokens ({advice})")
            else:
                data.problems.append(problem)
                data.longest_prompt = max(data.longest_prompt, len(ids))
        self._warn_of_templated_prompts(data.origin, prompts)
        self._warn_of_untemplated_prompts(data.origin, prompts)

    def with_original_whitespace(self, problem: Problem) -> Problem:
        """Return the problem with the outer whitespace that the reader trimmed, if no chat template will wrap it."""
        if problem.untrimmed_prompt is not None and (
            self._keeps_whitespace() or self._passthrough_text(problem.untrimmed_prompt)
        ):
            return replace(problem, prompt=problem.untrimmed_prompt)
        return problem

    # The codecs in runs/compat override the next six methods.

    def _load_model_template(self) -> TemplateSource | None:
        """Return the model's own chat template, from its tokenizer or chat_template.json, or None if it has none."""
        return load_model_template(self.tokenizer)

    def _validate_template_kwargs(self) -> None:
        """Raise if `chat_template_kwargs` has a name that the template never reads. A common one gets only a notice."""
        validate_template_kwargs(self.template.text if self.template else "", self.options.chat_template_kwargs)

    def _render_with_template(self, template: ChatTemplate, messages: Messages) -> str:
        """Return the template's text for these messages. Raise if the template fails, or leaves out the question."""
        return template.render(messages)

    def _render_without_template(self, messages: Messages) -> str:
        """Return the messages' texts joined by blank lines, without their roles."""
        return _join_contents(messages)

    def _is_rendered(self, text: str) -> bool:
        """Return whether the text is already the output of this codec's chat template."""
        return self.template is not None and self.template.is_rendered(text)

    def _keeps_whitespace(self) -> bool:
        """Return whether every prompt keeps its outer whitespace."""
        return self.template is None

    def _is_raw_text(self, prompt: Prompt) -> bool:
        """Return whether the prompt is tokenised as TRL tokenises text: with special tokens and no template."""
        return self._allows_raw_text and isinstance(prompt, RawText)

    def _template_for_tools(self, tools: list[ToolSchema]) -> ChatTemplate:
        """Return the template that shows a row's own tools instead of the run's."""
        assert self._template_without_tools is not None
        key = json.dumps(tools, default=str)
        if key not in self._templates_by_tools:
            if len(self._templates_by_tools) > _MAX_CACHED_TEMPLATES:
                self._templates_by_tools.clear()
            self._templates_by_tools[key] = self._template_without_tools.with_tools(tools)
        return self._templates_by_tools[key]

    def _passthrough_text(self, prompt: Prompt) -> str | None:
        """Return the prompt's text if it goes to the model unchanged, and None if it has to be rendered."""
        if self.options.trl_prompts and isinstance(prompt, list) and not self.is_verbatim:
            return None  # TRL applies the template to all messages.
        text = single_text(prompt)
        if text is None or self.is_verbatim or self._is_raw_text(prompt):
            return text
        return text if find_template_marker(text) or self._is_rendered(text) else None

    def _warn_of_templated_prompts(self, origin: str, prompts: Sequence[Prompt]) -> None:
        """Warn if prompts are already templated, and so miss the system prompt or were made for another model.

        `origin` names their dataset in the message.
        """
        advice = "To avoid that, set question_column to a column of plain questions."
        example = next(filter(None, map(self._passthrough_text, prompts)), None)
        if example is None:
            if self.template and any(map(templated_text, prompts)):
                warn(f"{origin} seems to be templated for another model, and is wrapped again. {advice}")
            return
        faults = ["system_prompt is not added"] if self.options.system_prompt else []
        marker = find_template_marker(example)
        template_text = self.template.text if self.template else ""
        if marker and marker not in template_text and marker not in self.tokenizer.get_added_vocab():
            faults.append(f"this model does not know their {marker}")
        if faults and self.is_verbatim:
            notice(f"{origin}: with chat_template set to none the prompts go as they are, so {' and '.join(faults)}.")
        elif faults:
            notice(
                f"{origin}: the prompts are already templated and are used as they are, so note that "
                f"{' and '.join(faults)}. {advice}"
            )

    def _warn_of_untemplated_prompts(self, origin: str, prompts: Sequence[Prompt]) -> None:
        """Warn if prompts get no chat template although they seem to need one, or get a second BOS token.

        `origin` names their dataset in the message.
        """
        if self.template is None:
            if any(isinstance(prompt, ChatWithTools) for prompt in prompts):
                warn(f"{origin} has a tools column, and there is no chat template to show it. Set chat_template.")
            if self.options.trl_prompts and any(isinstance(prompt, list) for prompt in prompts):
                warn(f"{origin} has messages, and there is no chat template. Their texts are joined by blank lines.")
        if (example := next(filter(self._is_raw_text, prompts), None)) is None:
            return
        if self.template and not self.template.is_rendered(str(example)):
            notice(
                f"{origin}: as in TRL, text prompts get no chat template. To apply it, give them as messages, "
                "or set trl_prompts to false."
            )
        bos_ids = self._added_bos_ids()
        if bos_ids and next(self.encode([example]))[:2] == bos_ids + bos_ids:
            warn(f"the prompts of {origin} begin with the start token, and as in TRL get a second. Remove theirs.")

    def _added_bos_ids(self) -> list[int]:
        """Return the BOS token's id in a list if the tokenizer adds one to a text, and otherwise an empty list."""
        bos_id = self.tokenizer.bos_token_id
        return [bos_id] if bos_id is not None and self.tokenizer("a")["input_ids"][0] == bos_id else []


def _join_contents(messages: Messages) -> str:
    """Return the messages' texts joined by blank lines, without their roles."""
    return "\n\n".join(message["content"] for message in messages)
