"""The settings of `aapo data`."""

from typing import Annotated, Any, Self

from pydantic import field_validator, model_validator

from aapo.algorithms.presets import PRESETS, find_preset
from aapo.config.base import ReaderSettings
from aapo.config.fields import CommaSeparated, DataSource, Section, setting
from aapo.errors import AapoError, did_you_mean
from aapo.rewards.builtin import BUILT_IN_REWARDS
from aapo.utils.paths import user_path


class DataSettings(ReaderSettings):
    """The settings of `aapo data`, which include those of training that affect how rows are read.

    The rewards, the environment and the agent are only named here. Their code is never loaded.
    """

    source: DataSource = setting(..., Section.DATA, "A file, a folder, a hub id, or a mapping of names to several.")
    reward_funcs: Annotated[list[str], CommaSeparated] = setting(
        [],
        Section.REWARDS,
        "Read the rows as a job with these rewards does. By default, they are read for accuracy, "
        "or for a reward of your own if accuracy cannot use them.",
    )
    reward_datasets: dict[str, Annotated[list[str], CommaSeparated]] = setting(
        {}, Section.REWARDS, "For a reward that applies to only some of the named datasets, their names."
    )
    environment_factory: Any = setting(
        None, Section.TOOLS, "Read the rows as a job with this environment does, so that they need no question."
    )
    agent: Any = setting(
        None, Section.TOOLS, "Read the rows as a job with this agent does, with no need of a question."
    )

    algorithm: str = setting("aapo", Section.ALGORITHM, "With sft, also print the completion that each row trains on.")
    completion_column: str | None = setting(
        None, Section.COLD_START, "With sft, the column that holds the completion. By default, it is found by its name."
    )
    hint_column: str | None = setting(None, Section.COLD_START, "Also print the worked solution in this column.")

    @field_validator("algorithm")
    @classmethod
    def _check_algorithm(cls, name: str) -> str:
        """Return the name, or raise if no algorithm has it."""
        find_preset(name)
        return name

    @model_validator(mode="after")
    def _check_reward_names(self) -> Self:
        """Raise if a name looks like a mistyped built-in reward, which would pass for a reward model's hub id."""
        for name in self.reward_funcs:
            is_bare = name not in BUILT_IN_REWARDS and not {":", "/"} & set(name) and not user_path(name).is_dir()
            if is_bare and (hint := did_you_mean(name, BUILT_IN_REWARDS)):
                raise AapoError(f"Unknown reward '{name}'.{hint}")
        return self

    @property
    def has_own_rewards(self) -> bool:
        """Whether an environment, an agent or a reward that is not built in is named."""
        return not self.needs_question or any(name not in BUILT_IN_REWARDS for name in self.reward_funcs)

    @property
    def needs_question(self) -> bool:
        """Whether every row must hold a question, as it must unless an environment or an agent is named."""
        return not (self.environment_factory or self.agent)

    @property
    def is_supervised(self) -> bool:
        """Whether the algorithm, like sft, trains on the data's completions and samples none."""
        return PRESETS[self.algorithm].is_supervised

    def needs_answer_in(self, dataset: str) -> bool | None:
        """Return whether the job needs gold answers in the dataset of this name.

        Return None if that is unknown, because the user named no reward, environment or agent and did not choose sft.
        """
        if self.is_supervised:
            return False
        if not self.reward_funcs and self.needs_question:
            return None
        applied = [name for name in self.reward_funcs if dataset in self.reward_datasets.get(name, [dataset])]
        return any(name in BUILT_IN_REWARDS and BUILT_IN_REWARDS[name].needs_verdict for name in applied)
