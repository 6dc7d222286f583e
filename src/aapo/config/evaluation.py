"""The settings of `aapo eval` and `aapo grade`."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from aapo.config.base import ModelSettings, ServerSettings, Settings
from aapo.config.fields import CommaSeparated, DataSources, PathText, Section, setting
from aapo.config.tools import ToolSettings
from aapo.errors import AapoError

MATHS_PROMPT = (
    "Solve the maths problem. Reason step by step, clearly and without waste, and end with the line: "
    "Therefore, the final answer is: $\\boxed{ANSWER}$, where ANSWER is only the final number or expression."
)


class EvalSettings(ToolSettings, ServerSettings, ModelSettings):
    """The settings of `aapo eval`."""

    benchmarks: DataSources = setting(
        ["paper"], Section.BENCHMARKS, "Built-in benchmarks or files. paper means the AAPO paper's five.", min_length=1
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
        "System message, or '' for none. By default, maths gets one that asks for a boxed answer.",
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
