"""The settings that decide how rows are read."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from aapo.data.schema.reader import BaseReader

READER_VERSION = 3  # This is the default of the reader_version setting. The earlier versions are in runs/compat.


@dataclass(frozen=True)
class ReaderOptions:
    """How to read rows. Each field but the last three is filled from the setting of the same name."""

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
    has_own_rewards: bool = False
    needs_question: bool = True  # This is false with an environment, which may ask its own question.
    reader_class: "type[BaseReader] | None" = None  # If given, this class is used instead of `Reader`.
    needs_solution: bool = False  # Each row must have a completion to train on.
    solution_column: str | None = None  # This holds that completion or, if none is needed, the source of hints.

    @property
    def keeps_prompt_column(self) -> bool:
        """Whether a prompt or messages column is sent as it is stored, with no other column added to it.

        By default that is so under `trl_prompts`, and with the user's own rewards, since other columns may then hold
        what the rewards check.
        """
        if self.build_prompt != "auto":
            return not self.build_prompt
        return self.has_own_rewards or self.trl_prompts
