"""Setting a run up, and seeing it to its end."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from aapo.config.builders import sampler_config, tuning_config
from aapo.config.training import MAY_CHANGE_ON_RESUME, TrainSettings
from aapo.devices.allocator import release_memory
from aapo.devices.contention import yielding_when_busy
from aapo.devices.selection import choose_device, without_cudnn_attention
from aapo.distributed.hosts import check_same_job, check_shared
from aapo.distributed.launch import follow_launcher, launch
from aapo.distributed.ranks import Ranks, join_ranks
from aapo.errors import AapoError, summarise
from aapo.planning.fit import agree_on_memory_plan, explain_host_shortage
from aapo.planning.footprint import estimate_disk, room_on_disk
from aapo.planning.memory import Sizes
from aapo.planning.plan import Plan, as_recipe, make_plan
from aapo.planning.resuming import begin, function_names
from aapo.policy.loading import load_policy
from aapo.policy.weights import Policy
from aapo.reporting.page import refresh_report
from aapo.reporting.summary import print_summary
from aapo.reporting.trackers import Trackers
from aapo.runs.checkpoints import Checkpoints, read_progress
from aapo.runs.export import export
from aapo.runs.folder import FORMAT_VERSION, MARKER, RunFolder
from aapo.runs.warning_log import WarningLog
from aapo.sampling.vllm.choice import announce_choice
from aapo.training.engine import open_sampler
from aapo.training.trainer import Trainer
from aapo.utils.console import listening_to_warnings, notice, warn
from aapo.utils.failures import explained_failures
from aapo.utils.storage import check_folder, claim_folder
from aapo.utils.yaml_files import dump_recipe


def run_training(settings: TrainSettings, callbacks: Sequence[Any] = ()) -> Path:
    folder = RunFolder(settings.output_dir)
    if settings.num_processes > 1 and "WORLD_SIZE" not in os.environ:
        if callbacks:
            raise AapoError(
                "callbacks cannot be sent to other processes. Unset num_processes, and start the script with torchrun."
            )
        _launch(settings)
    else:
        _train(settings, callbacks)
        release_memory()
    return folder.path


def _train(settings: TrainSettings, callbacks: Sequence[Any]) -> None:
    follow_launcher()
    with open_trainer(settings, callbacks) as trainer:
        try:
            with trainer.ranks.stops.listening():
                trainer.run()
        except Exception as error:
            if trainer.ranks.is_first and trainer.progress.step:
                _report_failure(trainer, error)
            raise
        export_run(trainer.plan, trainer.policy, trainer.progress.step)
        trainer.ranks.on_first(lambda: _finish(trainer))
        trainer.callbacks.call("on_train_end")


@contextmanager
def open_trainer(settings: TrainSettings, callbacks: Sequence[Any] = ()) -> Iterator[Trainer]:
    """Check the run, claim its folder and load the model, with the newest checkpoint if there is one."""
    folder = RunFolder(settings.output_dir)
    with explained_failures(), yielding_when_busy(), without_cudnn_attention(), ExitStack() as stack:
        warnings = WarningLog()
        stack.enter_context(listening_to_warnings(warnings.add))
        # The ranks meet first, so that a host that lacks a file does not leave the others waiting.
        ranks = stack.enter_context(join_ranks(choose_device(settings.device), settings.ddp_timeout))
        ranks.on_first(lambda: check_folder(folder.path, MARKER, FORMAT_VERSION))
        plan = ranks.each(lambda: make_plan(settings))
        settings = plan.settings
        check_same_job(ranks, lambda: _job(plan))
        fit = agree_on_memory_plan(plan, ranks)
        announce_choice(fit.vllm, sampler_config(settings))
        if fit.hardware.device != "cpu" or fit.strategy.gradient_checkpointing:
            notice(f"Memory: {fit}.")
        if shortage := explain_host_shortage(plan, fit):
            warn(shortage[0].lower() + shortage[1:])

        ranks.on_first(lambda: stack.enter_context(claim_folder(folder.path, MARKER, FORMAT_VERSION)))
        check_shared(folder.path, ranks)
        newest = ranks.on_first(lambda: _open_folder(plan, folder))
        checkpoint = folder.checkpoints / newest.name if newest else None  # hosts may mount it in different places
        progress = read_progress(checkpoint)
        if ranks.on_first(lambda: folder.was_edited_since(progress.step)):
            progress = progress.without_results_of_rows()
        trackers = Trackers(
            settings.report_to if ranks.is_first else [], folder.path, as_recipe(settings), progress.step
        )
        stack.callback(trackers.close)

        policy = load_policy(plan.source, tuning_config(settings), ranks, fit.strategy)
        ranks.on_first(lambda: _warn_of_a_small_disk(plan, policy, folder))
        sampler = open_sampler(plan.source, sampler_config(settings), plan.longest_sequence, policy, fit)
        ranks.endings.callback(sampler.close)  # vLLM's ends the process group
        trainer = Trainer(plan, fit, policy, sampler, progress, trackers, callbacks, warnings)
        if checkpoint:
            ranks.gather(lambda: trainer.restore(checkpoint))
        ranks.on_first(lambda: warnings.write(folder, step=0))
        yield trainer


def export_run(plan: Plan, policy: Policy, steps: int) -> None:
    settings = plan.settings
    base = as_recipe(settings)["model"], settings.model_revision
    export(plan.source, policy, RunFolder(settings.output_dir), base, settings.lora_merge, settings.algorithm, steps)


def _launch(settings: TrainSettings) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "recipe.yaml")
        path.write_text(dump_recipe(as_recipe(settings)), encoding="utf-8")
        launch(["train", str(path)], settings.num_processes)


def _job(plan: Plan) -> dict[str, object]:
    """What must be the same on every host."""
    recipe = as_recipe(plan.settings)
    # The ranks wait for each other wherever these say, though they change no result.
    together = {"max_steps", "fsdp", "save_steps", "eval_steps"}
    decisive = {name: value for name, value in recipe.items() if name not in MAY_CHANGE_ON_RESUME - together}
    decisive |= function_names(recipe)
    fingerprints = plan.fingerprints  # a reward's are left out: it may hold something of its own rank
    return decisive | {name: fingerprints[name] for name in ("model", "dataset")}


def _open_folder(plan: Plan, folder: RunFolder) -> Path | None:
    checkpoint = Checkpoints(folder.checkpoints, plan.settings.save_total_limit, Ranks()).newest()
    begin(folder, as_recipe(plan.settings), plan.fingerprints, read_progress(checkpoint).step)
    folder.set_changed_evals_aside(plan.held_out_fingerprints())
    return checkpoint


def _finish(trainer: Trainer) -> None:
    folder, step = trainer.folder, trainer.progress.step
    folder.mark_finished(step)
    trainer.warnings.write(folder, step)
    refresh_report(folder)
    print_summary(folder)


def _report_failure(trainer: Trainer, error: Exception) -> None:
    """The cause goes into the report too, since the console may be gone. Resuming removes it again."""
    cause = error if isinstance(error, AapoError) else summarise(error)
    with suppress(Exception):  # the first failure is the one to raise
        trainer.warnings.write(trainer.folder, trainer.progress.step)
        trainer.warnings.add(f"the run stopped after step {trainer.progress.step}. {cause}")
        trainer.warnings.write(trainer.folder, step=0)
        refresh_report(trainer.folder)


def _warn_of_a_small_disk(plan: Plan, policy: Policy, folder: RunFolder) -> None:
    needed, room = estimate_disk(policy.model, plan.settings.select(Sizes), plan.steps).peak, room_on_disk(folder.path)
    if needed > room:
        warn(
            f"checkpoints and the trained model will take {needed / 1e9:,.1f} GB, and {folder.path} has room "
            f"for {room / 1e9:,.1f}. Free some space, lower save_total_limit, or change output_dir."
        )
