"""A warm start is two runs: a supervised one in warm_start/, and then the run itself, which starts from its result."""

from pathlib import Path

from aapo.algorithms.presets import PRESETS
from aapo.config.training import ONLY_FOR_SAMPLING, TrainSettings
from aapo.errors import AapoError
from aapo.planning.plan import make_plan
from aapo.planning.resuming import check_resumable
from aapo.runs.folder import RunFolder

_FOLDER = "warm_start"
_OWN_SETTINGS = ("warm_start_steps", "warm_start_dataset", "warm_start_learning_rate")
# These are about the model that the whole run ends with.
_OF_THE_RESULT = ("metric_for_best_model", "load_best_model_at_end", "push_to_hub", "eval_steps")


def supervised_part(settings: TrainSettings) -> TrainSettings:
    """Return the settings of the supervised run. It has the same model, prompts, held-out sets and devices."""
    changes = _defaults(*_OWN_SETTINGS, *_OF_THE_RESULT, *ONLY_FOR_SAMPLING) | PRESETS["sft"].as_settings()
    if settings.warm_start_dataset is not None:
        changes |= _defaults("dataset_weights", "dataset_config", "dataset_split")
        changes["dataset"] = settings.warm_start_dataset
    return settings.replace(
        **changes,
        algorithm="sft",
        output_dir=str(Path(settings.output_dir, _FOLDER)),
        max_steps=settings.warm_start_steps,
        learning_rate=settings.warm_start_learning_rate or settings.learning_rate,
        lora_merge=False,
    )


def after_warm_start(settings: TrainSettings) -> TrainSettings:
    """Return the settings of the run that follows. Under LoRA it goes on training the same adapter."""
    warmed = RunFolder(Path(settings.output_dir, _FOLDER))
    model = warmed.adapter if warmed.adapter.exists() else warmed.final
    return settings.replace(**_defaults(*_OWN_SETTINGS, "model_revision"), model=str(model))


def is_warm_start_done(settings: TrainSettings) -> bool:
    """Return whether the run has gone on from its warm start. If so, raise if that would now be a different one."""
    run, supervised = RunFolder(settings.output_dir), supervised_part(settings)
    if not run.has_begun():
        return False
    warmed = RunFolder(supervised.output_dir)
    if not warmed.is_finished(settings.warm_start_steps):
        raise AapoError(
            f"{run.path} holds a run that did not begin with a warm start of {settings.warm_start_steps} steps. "
            "Change warm_start_steps back to resume it, or set a new output_dir."
        )
    if not settings.allow_changes:  # Otherwise any change is for the steps that are still to come.
        plan = make_plan(supervised, show=False)
        check_resumable(warmed, plan.recipe, plan.fingerprints)
    return True


def current_part(settings: TrainSettings) -> TrainSettings:
    """Return the settings that the run's folder holds once it has gone on from a warm start, and otherwise these."""
    return after_warm_start(settings) if settings.warm_start_steps and is_warm_start_done(settings) else settings


def _defaults(*names: str) -> dict[str, object]:
    return {name: TrainSettings.model_fields[name].default for name in names}
