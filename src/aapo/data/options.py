"""What a user may say about how rows are read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

READER_VERSION = 3


@dataclass(frozen=True)
class ReaderOptions:
    question_column: str | None = None
    answer_column: str | None = None
    prompt_template: str | None = None
    choice_numbering: str = "auto"
    dataset_config: str | None = None
    dataset_split: str | None = None
    encoding: str | None = None
    continue_final_message: bool = False
    build_prompt: bool | Literal["auto"] = "auto"
    trl_prompts: bool = False
    reader_version: int = READER_VERSION
    legacy_reader: Callable[[str | None, str | None, bool], Any] | None = None
    has_own_rewards: bool = False
    needs_question: bool = True  # an environment may ask its own

    @property
    def keeps_prompt_column(self) -> bool:
        """Whether a prompt or messages column is the whole prompt. Other columns may hold what the rewards check."""
        if self.build_prompt != "auto":
            return not self.build_prompt
        return self.reader_version > 2 and (self.has_own_rewards or self.trl_prompts)
