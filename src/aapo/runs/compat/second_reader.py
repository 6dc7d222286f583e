"""Reading rows as `reader_version: 2` does, for the runs that were begun with it. Its results must not change."""

from dataclasses import replace

from aapo.data.messages import Messages
from aapo.data.options import ReaderOptions
from aapo.data.rows import Row
from aapo.data.schema.columns import ACCEPTED_ANSWERS_NAME
from aapo.data.schema.layouts import ColumnCandidates, Layout
from aapo.data.schema.questions import PromptBuilder
from aapo.data.schema.reader import Reader


class _SecondLayout(Layout):
    """A layout that ignores the columns `tools` and `golden_answers`."""

    def __init__(self, row: Row, options: ReaderOptions, answers_are_choices: bool) -> None:
        super().__init__(row, options, answers_are_choices)
        self.tools = ColumnCandidates(row, [])

    def _gold_names(self, row: Row, choice_list_names: list[str]) -> list[str]:
        """Return the names that the row's gold column may have, in order of preference, without `golden_answers`."""
        return [name for name in super()._gold_names(row, choice_list_names) if name != ACCEPTED_ANSWERS_NAME]


class _SecondPromptBuilder(PromptBuilder):
    """A prompt builder that leaves null fields and tool calls as they are stored."""

    def _normalise_messages(self, messages: Messages, row: Row) -> Messages:
        """Return the messages unchanged."""
        return messages


class SecondReader(Reader):
    """The reader of version 2. It checks all rows before training, and builds prompts whatever the rewards are."""

    defers_large_sets = False
    layout_class = _SecondLayout
    prompt_builder_class = _SecondPromptBuilder

    def __init__(self, options: ReaderOptions, needs_answer: bool) -> None:
        if options.build_prompt == "auto":
            options = replace(options, build_prompt=True)
        super().__init__(options, needs_answer)
