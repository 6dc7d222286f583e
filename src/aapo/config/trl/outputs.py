"""Translating what a TRL recipe says about its results: the best checkpoint, trackers and the hub.

Earlier releases ignored most of these keys. So one that cannot be followed gets a note, and never stops a run.
"""

import math
import re
from importlib.util import find_spec
from typing import Annotated, Any

from pydantic import PositiveInt

from aapo.config.fields import CommaSeparated, is_off
from aapo.config.trl.translation import Translation
from aapo.errors import AapoError
from aapo.runs.compat.ignored_trl_keys import began_without_upload
from aapo.utils.console import warn
from aapo.utils.paths import user_path

_TRACKERS = ("tensorboard", "wandb", "trackio")
_HELD_OUT_METRIC = re.compile(r"(^|_)(reward|rewards/[^/]+(/mean)?|pass@\d+)$")


def translate_best_checkpoint(recipe: Translation) -> None:
    """Translate the keys that choose the best checkpoint, and set eval_dataset and eval_steps for it as TRL would.

    A metric that no held-out set gives is ignored, unless load_best_model_at_end is on or the metric is an override.
    """
    metric = str(recipe.effective.get("metric_for_best_model"))
    has_held_out = recipe.effective.get("eval_dataset") is not None
    is_required = recipe.peek("load_best_model_at_end", bool, False) or "metric_for_best_model" in recipe.overrides
    if not (is_required or (has_held_out and _HELD_OUT_METRIC.search(metric))):
        recipe.ignore("metric_for_best_model", "greater_is_better")
        return
    if metric in ("loss", "eval_loss"):
        recipe.add_error(f"metric_for_best_model: {metric} is not offered. Set it to reward, with greater_is_better.")
    elif "metric_for_best_model" not in recipe.effective:
        recipe.notes.append("The best checkpoint is the one with the best held-out reward; TRL's default is the loss.")
    if not has_held_out:
        _hold_out_test_split(recipe)
    if "eval_steps" not in recipe.overrides:
        _translate_eval_steps(recipe)


def _hold_out_test_split(recipe: Translation) -> None:
    """Set eval_dataset to the dataset's dataset_test_split ("test" by default), as TRL's script does.

    Do nothing if the dataset is one file or an hf:// path, or is not given as a single hub id or folder.
    """
    dataset = recipe.overrides.get("dataset", recipe.pending.get("dataset_name"))
    if isinstance(dataset, str) and not dataset.startswith("hf://") and not user_path(dataset).is_file():
        split = recipe.pop("dataset_test_split", str, "test")
        recipe.translated["eval_dataset"] = {"test": {"path": dataset, "dataset_split": split}}
        recipe.notes.append(f"The held-out set is the split '{split}' of {dataset}. Set eval_dataset to change it.")


def _translate_eval_steps(recipe: Translation) -> None:
    """Set eval_steps if the recipe evaluates every so many steps. As in TRL, it defaults to logging_steps.

    The count is divided by the updates in one of aapo's steps, and a value below 1 is a share of max_steps. Another
    schedule, such as by epoch, is ignored, or is recorded as an error if load_best_model_at_end is on.
    """
    strategy = recipe.pending.pop("eval_strategy", recipe.pending.pop("evaluation_strategy", "no"))
    if is_off(strategy) or strategy == "no":
        return
    every = recipe.peek("eval_steps" if "eval_steps" in recipe.pending else "logging_steps", float, 10)
    if every < 1:  # TRL takes this for a share of the run.
        every *= recipe.peek("max_steps", PositiveInt, 0) * recipe.updates_per_step
    if strategy == "steps" and 0 < every < math.inf:
        recipe.pending.pop("eval_steps", None)
        recipe.translated["eval_steps"] = math.ceil(every / recipe.updates_per_step)
    elif recipe.peek("load_best_model_at_end", bool, False):
        recipe.add_error("load_best_model_at_end needs eval_strategy: steps, with a whole number of eval_steps.")
    else:
        recipe.ignored.append("eval_strategy")


def translate_trackers(recipe: Translation) -> None:
    """Set `report_to` to the recipe's trackers that are supported and installed, and add a note for each other one."""
    kept = recipe.translated["report_to"] = []
    for name in recipe.pop("report_to", Annotated[list[Any], CommaSeparated], []):
        if name in _TRACKERS and find_spec(name):
            kept.append(name)
        elif not is_off(name) and "report_to" not in recipe.overrides:
            reason = "installed" if name in _TRACKERS else "offered"
            recipe.notes.append(f"report_to: {name} is not {reason}, so it gets no metrics. The run folder has them.")


def translate_upload(recipe: Translation, default_folder: str) -> None:
    """Keep the recipe's push_to_hub if the upload can work, or else drop it and note why.

    It cannot work offline, without a login, with an invalid repository name or a hub_revision other than main, or for a
    run that began without it. Do nothing if the user gave push_to_hub as a flag or keyword. `default_folder` stands in
    for an unset output_dir.
    """
    if "push_to_hub" in recipe.overrides:
        return
    if not recipe.pop("push_to_hub", bool):
        recipe.ignore("hub_model_id", "hub_private_repo")
    elif obstacle := _find_upload_obstacle(recipe, str(recipe.effective.get("output_dir", default_folder))):
        recipe.ignore("hub_model_id", "hub_private_repo")
        recipe.notes.append(f"push_to_hub is off, so the model is not uploaded. {obstacle}")
    else:
        recipe.translated["push_to_hub"] = True


def without_impossible_outputs(keywords: dict[str, Any], folder: str) -> dict[str, Any]:
    """Return the keywords of `aapo.train` without those that cannot take effect, and warn of each that is dropped.

    These are push_to_hub if no upload can work, and metric_for_best_model if it is the loss or there is no
    eval_dataset, unless load_best_model_at_end is on. `folder` is the run's output folder.
    """
    kept = dict(keywords)
    metric = kept.get("metric_for_best_model")
    is_scored = kept.get("eval_dataset") is not None and metric not in ("loss", "eval_loss")
    if metric and not is_scored and not kept.get("load_best_model_at_end"):
        warn(f"no best checkpoint is kept, as no held-out set gives {metric}. Set eval_dataset, and choose a reward.")
        del kept["metric_for_best_model"]
    if kept.get("push_to_hub") is True and (obstacle := _find_login_obstacle(kept.get("hub_model_id"), folder)):
        warn(f"the model will not be uploaded. {obstacle} You can also upload it afterwards with aapo export.")
        del kept["push_to_hub"]
    return kept


def _find_upload_obstacle(recipe: Translation, folder: str) -> str | None:
    """Return why the model cannot be uploaded as the recipe asks, or else None. The hub is not contacted.

    The reasons are a hub_revision other than main, a run in the output `folder` that began without push_to_hub, an
    invalid repository name, offline mode and no login.
    """
    if recipe.pending.get("hub_revision", "main") != "main":
        return "hub_revision is not offered. Remove it to upload to the main branch."
    if began_without_upload(folder):
        return f"The run in {folder} began without it. Add --push-to-hub to upload it."
    return _find_login_obstacle(recipe.effective.get("hub_model_id"), folder)


def _find_login_obstacle(hub_model_id: object, folder: str) -> str | None:
    """Return why no upload can work (an invalid repository name, offline mode or no login), or else None.

    Without a `hub_model_id`, the repository is named after the run's output `folder`.
    """
    from aapo.runs.publishing import check_login_and_name, default_repo_id  # The hub's client is slow to import.

    try:
        check_login_and_name(str(hub_model_id or default_repo_id(user_path(folder))))
    except AapoError as error:
        return str(error)
    return None
