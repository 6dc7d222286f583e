"""The three public entry points. Each checks its settings before it imports anything heavy."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, overload

from aapo.devices.allocator import release_memory
from aapo.errors import AapoError
from aapo.utils.console import surviving_closed_output


@surviving_closed_output()
def train(
    recipe: str | Path | None = None, *, train_dataset: Any = None, callbacks: Any = None, **settings: Any
) -> Path:
    """Train, or resume, and return the run folder.

    `recipe` is a built-in name or a YAML file, and `settings` override it. As in TRL, `model` may be a loaded model,
    and there are `processing_class`, `peft_config`, `train_dataset`, `callbacks` and `args`.
    """
    from aapo.config.recipes import merge_recipe
    from aapo.config.training import TrainSettings
    from aapo.config.trl.script import announce_defaults, from_keywords

    if train_dataset is not None and settings.setdefault("dataset", train_dataset) is not train_dataset:
        raise AapoError("dataset and train_dataset are two names of one setting. Give only one.")
    if train_dataset is not None and recipe is None:
        settings.setdefault("trl_prompts", True)
    checked = TrainSettings.checked(from_keywords(settings) if recipe is None else merge_recipe(recipe, settings))
    if recipe is None:
        announce_defaults({**settings, "train_dataset": train_dataset, "callbacks": callbacks}, checked)
    from aapo.training.callbacks import checked_callbacks
    from aapo.training.run import run_training

    return run_training(checked, checked_callbacks(callbacks))


@surviving_closed_output()
def evaluate(model: Any, benchmarks: Any = "paper", **settings: Any) -> dict[str, Any]:
    """Score a model on benchmarks, given by name, path or as rows. Returns what `results.json` holds."""
    from aapo.config.evaluation import EvalSettings

    if hasattr(model, "state_dict"):
        from aapo.models.loading.in_memory import store_model

        model = store_model(model)
    checked = EvalSettings.checked({"model": model, "benchmarks": benchmarks, **settings})
    from aapo.evaluation.run import run_evaluation

    results = run_evaluation(checked)
    release_memory()
    return results


@overload
def grade(completion: str, answer: Any, *, question: str | None = ..., timeout: float = ...) -> bool: ...
@overload
def grade(
    completion: Sequence[str], answer: Sequence[Any], *, question: Sequence[Any] | None = ..., timeout: float = ...
) -> list[bool]: ...
def grade(
    completion: str | Sequence[str], answer: Any, *, question: Any = None, timeout: float = 5.0
) -> bool | list[bool]:
    """Whether a completion gives the gold answer. Two lists give a list, graded in parallel.

    Given the `question` (for lists: one for all, or one each), an answer that only copies it is wrong.
    Safe from any thread. A verdict that takes over `timeout` seconds is False, with a notice.
    """
    from aapo.evaluation.grade import grade_values

    if isinstance(completion, str):
        return grade_values([completion], [answer], [question], timeout)[0].correct
    if isinstance(answer, str) or not all(hasattr(one, "__len__") for one in (completion, answer)):
        raise AapoError("Give one completion and its answer, or a list of each.")
    if isinstance(question, str) or not hasattr(question, "__len__"):
        question = [question] * len(completion)
    for name, given in [("answers", answer), ("questions", question)]:
        if len(given) != len(completion):
            raise AapoError(f"There are {len(completion)} completions and {len(given)} {name}. Give one for each.")
    return [verdict.correct for verdict in grade_values(list(completion), list(answer), list(question), timeout)]
