"""A warm start is two runs: a supervised one in warm_start/, and then the run itself, which starts from its result."""

from aapo.algorithms.presets import PRESETS
from aapo.config.training import ONLY_FOR_SAMPLING, WARM_START_SETTINGS, TrainSettings
from aapo.errors import AapoError
from aapo.planning.plan import make_plan
from aapo.planning.resuming import check_resumable
from aapo.runs.folder import RunFolder

# These are about the model that the whole run ends with.
_OF_THE_RESULT = ("metric_for_best_model", "load_best_model_at_end", "push_to_hub", "eval_steps")


def supervised_part(settings: TrainSettings) -> TrainSettings:
    """Return the settings of the warm start's sft run, which writes to warm_start/ in the run's folder.

    It has the same model, prompts, devices and held-out sets as the main run.
    """
    changes = _defaults(*_OF_THE_RESULT, *ONLY_FOR_SAMPLING) | PRESETS["sft"].as_settings()
    if settings.warm_start_dataset is None:
        changes["completion_column"] = settings.completion_column or settings.hint_column
    else:
        changes |= _defaults("dataset_weights", "dataset_config", "dataset_split")
        changes["dataset"] = settings.warm_start_dataset
    return settings.replace(
        **changes,
        algorithm="sft",
        output_dir=str(RunFolder(settings.output_dir).warm_start.path),
        max_steps=settings.warm_start_steps,
        learning_rate=settings.warm_start_learning_rate or settings.learning_rate,
        lora_merge=False,
    )


def after_warm_start(settings: TrainSettings) -> TrainSettings:
    """Return the settings of the main run, whose model is the result of the finished warm start.

    Under LoRA, the main run goes on training the same adapter.
    """
    warmed = RunFolder(settings.output_dir).warm_start
    model = warmed.adapter if warmed.adapter.exists() else warmed.final
    return settings.replace(**_defaults(*WARM_START_SETTINGS, "model_revision"), model=str(model))


def skip_finished_warm_start(settings: TrainSettings) -> TrainSettings:
    """Return the main run's settings if it has already begun after a warm start, and otherwise `settings` unchanged.

    In the first case, the warm start's data is loaded to check it. Raise if the folder does not hold the finished warm
    start that `settings` ask for.
    """
    run = RunFolder(settings.output_dir)
    if not (settings.warm_start_steps and run.has_begun()):
        return settings
    supervised, warmed = supervised_part(settings), run.warm_start
    if not (warmed.exists() and warmed.final_step()):
        raise AapoError(
            f"{run.path} holds a run that has begun, but {warmed.path} holds no finished warm start. "
            "Restore that folder, or set a new output_dir."
        )
    stored = warmed.recipe()
    steps, rate = stored["max_steps"], stored["learning_rate"]
    if settings.warm_start_steps != steps or settings.warm_start_learning_rate not in (None, rate):
        raise AapoError(
            f"{run.path} holds a run that has begun, after a warm start with warm_start_steps {steps} and "
            f"warm_start_learning_rate {rate:g}. Set those to resume it, or set a new output_dir."
        )
    # If both runs use the same data, the main run's own check on resuming reports any change to it.
    may_change = settings.allow_changes or settings.warm_start_dataset is None
    plan = make_plan(supervised.replace(learning_rate=rate, allow_changes=may_change), show=False)
    check_resumable(warmed, plan.recipe, plan.fingerprints)
    return after_warm_start(settings)


def _defaults(*names: str) -> dict[str, object]:
    """Return the default of each of these training settings, by name."""
    return {name: TrainSettings.model_fields[name].default for name in names}
