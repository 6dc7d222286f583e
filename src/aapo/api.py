"""The three public entry points: `train`, `evaluate` and `grade`.

Each imports its heavy modules only when it is called, and after it has checked its settings.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack, overload

from aapo.config.docstrings import with_settings_in_docstring
from aapo.config.train_keywords import TrainKeywords
from aapo.config.training import TrainSettings
from aapo.devices.allocator import releasing_memory
from aapo.errors import AapoError
from aapo.utils.console import escape_control_characters, ignore_closed_output
from aapo.utils.paths import user_path

if TYPE_CHECKING:
    from transformers import PreTrainedModel


@with_settings_in_docstring(TrainSettings)
@ignore_closed_output()
def train(
    recipe: str | Path | None = None,
    *,
    train_dataset: object = None,
    callbacks: object = None,
    dry_run: bool = False,
    **settings: Unpack[TrainKeywords],
) -> Path:
    """Train a model by reinforcement learning, and return the path of the run folder.

        run = aapo.train(model="Qwen/Qwen2.5-0.5B-Instruct", dataset="problems.jsonl", output_dir="runs/mine")
        run = aapo.train("quickstart", max_steps=20)

    `recipe` is the name of a built-in recipe or the path of a YAML file, and the keyword `settings` override it. They
    are all listed below. In Python, `model` may also be a loaded model, a dataset may be a datasets.Dataset or a list
    of dicts, and a reward may be a function as TRL or verl takes it, or a loaded reward model.

    The arguments of TRL's GRPOTrainer work too: `train_dataset` (in place of `dataset`), `processing_class`,
    `peft_config`, `callbacks` (TrainerCallbacks) and, without a recipe, `args` (a GRPOConfig). To run a whole TRL
    script, see `aapo.trl`.

    The run folder holds the trained model in final/, each step's metrics in metrics.jsonl, every setting in
    config.yaml, and report.html. The same call again resumes from the last checkpoint.

    With `dry_run`, this only checks everything and prints the plan, and leaves the run folder as it is.

    This raises AapoError if a setting or the data is unusable, or if `output_dir` holds a different job.
    """
    from aapo.config.recipes import merge_recipe
    from aapo.config.trl.script import announce_defaults, translate_keywords

    values: dict[str, Any] = dict(settings)
    if train_dataset is not None and values.setdefault("dataset", train_dataset) is not train_dataset:
        raise AapoError("dataset and train_dataset are two names of one setting. Give only one.")
    if train_dataset is not None and recipe is None:
        values.setdefault("trl_prompts", True)  # The call was written for TRL, so it gets TRL's prompts.
    if recipe is None:
        checked = TrainSettings.from_dict(translate_keywords(values, has_train_dataset=train_dataset is not None))
        announce_defaults({**values, "train_dataset": train_dataset, "callbacks": callbacks}, checked)
    else:
        checked = TrainSettings.from_dict(merge_recipe(recipe, values))
    from aapo.training.callbacks import checked_callbacks

    callbacks = checked_callbacks(callbacks)
    if dry_run:
        from aapo.planning.dry_run import describe_run

        print(escape_control_characters(describe_run(checked)))
        return user_path(checked.output_dir)
    from aapo.training.run import run_training

    return run_training(checked, callbacks)


@ignore_closed_output()
def evaluate(model: "str | Path | PreTrainedModel", benchmarks: object = None, **settings: Any) -> dict[str, Any]:
    """Score a model on benchmarks, and return the results, which are also written to results.json.

        results = aapo.evaluate("runs/mine/final", "gsm8k", limit=100)
        results["benchmarks"]["gsm8k"]["pass@1"]  # {"value": ..., "low": ..., "high": ...}

    `model` is a hub id, a model or adapter folder, a run's folder or checkpoint, a GGUF file or a loaded model.

    `benchmarks` is one source of problems or a list of them. A source is a built-in name such as "gsm8k", "math500",
    "aime24", "mmlu" or "livecodebench", or a file, a hub id or rows in memory. "paper" stands for the five maths
    benchmarks of the AAPO paper. A mapping gives each source a name.

    Given a run's folder or checkpoint, this uses the run's prompt, rewards and tools, and by default scores its
    held-out sets. Any setting that you give replaces the run's.

    `aapo eval --help` lists every setting, with dashes in place of underscores. The main ones are:

        reward_funcs           Rewards to score with, as in training. The other settings of rewards apply too.
        num_generations        The number of samples of each problem. Several give pass@k and a majority vote.
        max_completion_length  The most tokens in a completion.
        temperature            The temperature of sampling, or 0 for greedy decoding.
        system_prompt          The system message. Without rewards, the default asks for a boxed answer.
        limit                  Only this many problems of each benchmark are scored.
        against                A second model, or the `output_dir` of its evaluation, to compare with.
        output_dir             Where the samples and results are stored. The default is a folder in evals/.

    In the results, "benchmarks" maps each benchmark's name to its scores. A score has a "value", and the "low" and
    "high" ends of its 95% interval. With rewards, the scores include "reward" and each "rewards/NAME". The same call
    again samples only the problems that are still missing.

    This raises AapoError if a setting or the data is unusable, or if `output_dir` holds a different evaluation.
    """
    from aapo.config.evaluation import EvalSettings

    if hasattr(model, "state_dict"):
        from aapo.models.loading.in_memory import save_loaded_model

        model = save_loaded_model(model)
    if benchmarks is not None:
        settings["benchmarks"] = benchmarks
    checked = EvalSettings.from_dict({"model": model, **settings})
    from aapo.evaluation.run import run_evaluation

    with releasing_memory():
        return run_evaluation(checked)


@overload
def grade(completion: str, answer: Any, *, question: str | None = ..., timeout: float = ...) -> bool: ...
@overload
def grade(
    completion: Sequence[str], answer: Sequence[Any], *, question: Sequence[Any] | None = ..., timeout: float = ...
) -> list[bool]: ...
def grade(
    completion: str | Sequence[str], answer: Any, *, question: Any = None, timeout: float = 5.0
) -> bool | list[bool]:
    r"""Return whether a completion gives the gold answer, as judged by the grader that training uses.

        aapo.grade(r"So it is \boxed{0.5}.", "1/2")  # True
        aapo.grade([r"\boxed{4}", r"\boxed{5}"], ["4", "4"])  # [True, False]

    `completion` is the model's whole text, in which the grader finds the final answer. `answer` is the gold answer, and
    any equivalent form of it is correct. Two lists of equal length are graded in parallel, and give a list.

    If the `question` is given, an answer that only copies it is wrong. With lists, give one question for all
    completions or a list with one for each.

    A verdict that takes over `timeout` seconds is False, and a notice says so. It is safe to call this from any thread.
    """
    from aapo.evaluation.grade import grade_values

    if isinstance(completion, str):
        return grade_values([completion], [answer], [question], timeout)[0].correct
    if isinstance(answer, str) or not all(hasattr(given, "__len__") for given in (completion, answer)):
        raise AapoError("Give one completion and its answer, or a list of each.")
    if isinstance(question, str) or not hasattr(question, "__len__"):
        question = [question] * len(completion)
    for name, given in [("answers", answer), ("questions", question)]:
        if len(given) != len(completion):
            raise AapoError(f"There are {len(completion)} completions and {len(given)} {name}. Give one for each.")
    return [verdict.correct for verdict in grade_values(list(completion), list(answer), list(question), timeout)]
