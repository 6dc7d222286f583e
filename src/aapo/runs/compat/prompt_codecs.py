"""Building prompts as `reader_version` 1 and 2 do, for the runs that were begun so. Their results must not change."""

from aapo.data.messages import Messages
from aapo.data.problems import ProblemSet
from aapo.prompts.chat_template import ChatTemplate, TemplateSource
from aapo.prompts.codec import PromptCodec
from aapo.utils.console import warn


class SecondPromptCodec(PromptCodec):
    """The codec of version 2. For a model with no chat template, it trims the prompt and adds a newline."""

    def _render_without_template(self, messages: Messages) -> str:
        """Return the messages' joined texts with a final newline, unless the last message is an assistant's prefill."""
        text = super()._render_without_template(messages)
        is_prefill = messages[-1]["role"] == "assistant"
        return text if is_prefill else f"{text}\n"

    def _keeps_whitespace(self) -> bool:
        """Return whether every prompt keeps its outer whitespace, which it does only if `chat_template` is none."""
        return self.is_verbatim


class FirstPromptCodec(PromptCodec):
    """The codec of version 1. It applies the tokenizer's template without checking its arguments or its output."""

    def drop_overlong(self, data: ProblemSet, limit: int, advice: str) -> None:
        """Remove from `data` the problems whose prompts have over `limit` tokens, with `advice` in the reason.

        Unlike the base method, this also warns if the first problem's rendered prompt lacks its question.
        """
        first = self.with_original_whitespace(data.problems[0]) if data.problems else None
        super().drop_overlong(data, limit, advice)
        if first and first.question.strip() not in self.render(first.prompt):
            warn("the first release's prompts for this model lack the question. Start a new output_dir.")

    def _load_model_template(self) -> TemplateSource | None:
        """Return the tokenizer's own template, or None, without looking for a chat_template.json."""
        return self.tokenizer.chat_template

    def _validate_template_kwargs(self) -> None:
        pass

    def _render_with_template(self, template: ChatTemplate, messages: Messages) -> str:
        return template.apply(messages)

    def _render_without_template(self, messages: Messages) -> str:
        """Return the messages' texts joined by blank lines, always with a final newline."""
        return f"{super()._render_without_template(messages)}\n"

    def _is_rendered(self, text: str) -> bool:
        """Return False, because version 1 never compared a prompt with its template's output."""
        return False

    def _keeps_whitespace(self) -> bool:
        """Return whether every prompt keeps its outer whitespace, which it does only if `chat_template` is none."""
        return self.is_verbatim
