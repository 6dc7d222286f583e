"""The settings of `aapo eval` and `aapo grade`."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from aapo.config.agent import AgentSettings
from aapo.config.base import ModelSettings, ServerSettings, Settings
from aapo.config.evaluated_run import REWARD_SETTINGS, EvaluatedRun, find_evaluated_run
from aapo.config.fields import CommaSeparated, DataSources, PathText, Section, path_to_text, setting
from aapo.config.rewards import RewardSettings
from aapo.config.training import TrainSettings
from aapo.data.mixtures import inherit_column_settings, is_named
from aapo.errors import AapoError

MATHS_PROMPT = (
    "Solve the maths problem. Reason step by step, clearly and without waste, and end with the line: "
    "Therefore, the final answer is: $\\boxed{ANSWER}$, where ANSWER is only the final number or expression."
)


def _as_in_training(name: str) -> Any:
    """Declare a setting with the default and the description that it has in training."""
    return copy.copy(TrainSettings.model_fields[name])


class EvalSettings(RewardSettings, AgentSettings, ServerSettings, ModelSettings):
    """The settings of `aapo eval`."""

    _run: EvaluatedRun | None = None

    benchmarks: DataSources = setting(
        ["paper"],
        Section.BENCHMARKS,
        "Built-in benchmarks or files, or a mapping of names to them. paper means the AAPO paper's five. "
        "For a run, the default is its held-out sets.",
        min_length=1,
    )
    output_dir: PathText | None = setting(
        None, Section.OUTPUT, "Folder for the samples and the results. By default, one under evals/."
    )
    against: PathText | None = setting(
        None, Section.BENCHMARKS, "A second model to compare with, or the output_dir of its finished evaluation."
    )
    limit: int | None = setting(
        None, Section.BENCHMARKS, "Score only this many problems of each benchmark or MMLU subject.", ge=1
    )
    num_generations: int = setting(1, Section.SAMPLING, "Completions to sample for each problem.", ge=1)
    pass_k: Annotated[list[Annotated[int, Field(ge=1)]], CommaSeparated] | None = setting(
        None, Section.BENCHMARKS, "Values of k for pass@k. By default, the powers of 2 up to num_generations."
    )
    system_prompt: str | None = setting(
        None,
        Section.PROMPTS,
        "System message, or '' for none. Without reward_funcs, maths gets one that asks for a boxed answer.",
    )
    temperature: float = setting(0.6, Section.SAMPLING, "Sampling temperature. 0 is greedy decoding.", ge=0)
    top_p: float = setting(
        0.95, Section.SAMPLING, "Sample only among the likeliest tokens whose probabilities sum to this.", gt=0, le=1
    )
    max_prompt_length: int | None = setting(
        None, Section.PROMPTS, "Prompts of more tokens are left out. By default, the model's context decides.", ge=1
    )
    max_completion_length: int = setting(
        32768, Section.SAMPLING, "Most tokens in a completion, as far as the model's context allows.", ge=1
    )
    num_fewshot: int = setting(0, Section.BENCHMARKS, "Solved examples to show before each MMLU question.", ge=0, le=5)

    reward_funcs: Annotated[list[Annotated[Any, BeforeValidator(path_to_text)]], CommaSeparated] = setting(
        [],
        Section.REWARDS,
        "Rewards to score the completions with, as in training. By default, a run's own; "
        "for any other model, the answers are only graded.",
    )
    cosine_min_value_correct: float = _as_in_training("cosine_min_value_correct")
    cosine_max_value_correct: float = _as_in_training("cosine_max_value_correct")
    cosine_min_value_wrong: float = _as_in_training("cosine_min_value_wrong")
    cosine_max_value_wrong: float = _as_in_training("cosine_max_value_wrong")
    cosine_max_len: int | None = _as_in_training("cosine_max_len")
    overlong_factor: float = setting(
        0.0, Section.REWARDS, "DAPO's penalty for a completion of max_completion_length, added to the rewards.", ge=0
    )
    overlong_buffer: int | None = _as_in_training("overlong_buffer")

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Build the settings. If the model is a run or its checkpoint, the run fills in what `values` leaves out."""
        optional = ("benchmarks", "reward_funcs")
        given = {name: value for name, value in values.items() if value is not None or name not in optional}
        model = path_to_text(given.get("model"))
        run = find_evaluated_run({**given, "model": model}) if isinstance(model, str) and model else None
        settings = super().from_dict({**run.taken, **given} if run else given)
        settings._run = run
        if run and is_named(run.recipe.get("dataset")) and is_named(settings.benchmarks) and "benchmarks" in given:
            return settings.replace(
                benchmarks=inherit_column_settings(settings.benchmarks, run.recipe["dataset"], given)
            )
        return settings

    @property
    def run(self) -> EvaluatedRun | None:
        """The run that supplies some of these settings, if there is one."""
        return self._run

    @property
    def repeats_held_out(self) -> bool:
        """Whether the benchmarks are a run's held-out sets, which are sampled as the run sampled them."""
        return self._run is not None and self._run.repeats_held_out

    @property
    def has_own_rewards(self) -> bool:
        """Whether an environment, an agent or a reward that is not built in scores the completions."""
        return super().has_own_rewards or self.has_external_rewards

    def without_run(self) -> Self:
        """Return the user's own settings, with nothing taken from a run."""
        return super().from_dict(self._run.given) if self._run else self

    def without_taken(self, names: Collection[str]) -> Self:
        """Return a copy in which the settings in `names` are reset to their defaults, if they came from the run.

        Values that the user gave are kept, with one exception: resetting `reward_funcs` resets all the reward settings.
        """
        if self._run is None:
            return self
        dropped = {name for name in names if name in self._run.taken}
        if "reward_funcs" in dropped:
            dropped.update(REWARD_SETTINGS)
        settings = self.replace(**{name: type(self).model_fields[name].default for name in dropped})
        taken = {name: value for name, value in self._run.taken.items() if name not in dropped}
        settings._run = replace(self._run, taken=taken)
        return settings

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        """Raise if pass@k is asked for with fewer than k samples."""
        largest_k = max(self.pass_k or [1])
        if largest_k > self.num_generations:
            raise AapoError(f"pass@{largest_k} needs as many samples. Raise num_generations.")
        return self


class GradeSettings(Settings):
    """The settings of `aapo grade`."""

    output: PathText | None = setting(None, Section.OUTPUT, "JSONL file to write. By default, the rows go to stdout.")
    completion_column: str | None = setting(
        None, Section.DATA, "Column that holds the model's text. By default, completion."
    )
    answer_column: str | None = setting(None, Section.DATA, "Column that holds the gold answer. By default, answer.")
    question_column: str | None = setting(
        None,
        Section.DATA,
        "Column that holds the question, so that a copy of it is marked wrong. By default, question.",
    )
    encoding: str | None = setting(
        None, Section.DATA, "Encoding of the file, such as cp1251. By default, it is detected."
    )
    grader_timeout: float = setting(5.0, Section.REWARDS, "Seconds allowed for grading one completion.", gt=0)
