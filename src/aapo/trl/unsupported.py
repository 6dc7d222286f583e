"""Refusing the Python code that TRL would run and aapo would not, so that no script trains without it unawares."""

from collections.abc import Iterable, Sequence
from typing import Any

from transformers import EarlyStoppingCallback, TrainerCallback

from aapo.errors import AapoError

# TRL calls the methods whose names begin with these to sample, to score or to update.
_HOOK_PREFIXES = (
    *("compute_loss", "compute_liger_loss", "_compute_loss", "training_step", "prediction_step"),
    *("create_optimizer", "create_scheduler", "get_train_dataloader", "_get_train_sampler", "_prepare_inputs"),
    *("_generate", "_calculate_rewards", "_get_per_token_logps", "_tool_call_loop", "get_high_entropy_mask"),
)
_EVENTS_INSIDE_AN_UPDATE = ("on_pre_optimizer_step", "on_optimizer_step")


def check_subclass(trainer_class: type) -> None:
    """Raise `AapoError` if the class defines one of TRL's hooks, such as `compute_loss`, which aapo never calls."""
    if hooks := [name for name in dir(trainer_class) if name.startswith(_HOOK_PREFIXES)]:
        raise AapoError(
            f"{trainer_class.__name__} overrides {', '.join(hooks)}, which aapo would never call. "
            "Use a setting or a reward function instead, or keep this script on TRL."
        )


def check_arguments(dataset: object, environment: object, optimizers: Sequence[object], rollout_func: object) -> None:
    """Raise `AapoError` if `optimizers` or `rollout_func` is given, or if `dataset` and `environment` are both None."""
    if any(one is not None for one in optimizers):
        raise AapoError("optimizers is not offered. Remove it, and set AdamW and its schedule in the config.")
    if rollout_func is not None:
        raise AapoError(
            "rollout_func is not offered, since it samples from TRL's own model or server. Write its loop as "
            "async def agent(client, **row), which gets an OpenAI client that reaches the policy, and pass it as agent."
        )
    if dataset is None and environment is None:
        raise AapoError("train_dataset is not set. Give a Dataset with a prompt column.")


def check_callbacks(callbacks: Iterable[object]) -> None:
    """Raise `AapoError` if a callback is not a `TrainerCallback`, or handles an event that aapo does not send.

    Those events are `on_pre_optimizer_step` and `on_optimizer_step`.
    """
    for callback in callbacks:
        if not isinstance(callback, TrainerCallback):
            raise AapoError(f"{callback!r:.60} is no callback. Give a TrainerCallback.")
        for event in _EVENTS_INSIDE_AN_UPDATE:
            if getattr(type(callback), event) is not getattr(TrainerCallback, event):
                raise AapoError(f"{type(callback).__name__}.{event} is not offered. Use on_step_end, or remove it.")


def check_early_stopping(callbacks: Iterable[object], args: Any) -> None:
    """Raise if EarlyStoppingCallback has no score to watch, for which it would only fail an assertion."""
    has_score = (args.metric_for_best_model or args.load_best_model_at_end) and args.eval_strategy != "no"
    if not has_score and any(isinstance(callback, EarlyStoppingCallback) for callback in callbacks):
        raise AapoError(
            "EarlyStoppingCallback needs a held-out score to watch. "
            'Give the trainer an eval_dataset, and set eval_strategy="steps" and metric_for_best_model="reward".'
        )
