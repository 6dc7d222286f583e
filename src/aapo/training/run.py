"""Setting a run up, and seeing it to its end."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path

from aapo.config.builders import policy_config, sampler_config
from aapo.config.portable import as_recipe
from aapo.config.published import published_recipe
from aapo.config.training import MAY_CHANGE_ON_RESUME, TrainSettings
from aapo.devices.allocator import releasing_memory
from aapo.devices.contention import yielding_when_busy
from aapo.devices.selection import (
    choose_device,
    deterministic_algorithms,
    release_cached_memory,
    without_cudnn_attention,
)
from aapo.distributed.hosts import check_folder_is_shared, check_same_job
from aapo.distributed.launch import is_launched, launch_ranks, stop_when_launcher_dies
from aapo.distributed.ranks import Ranks, join_ranks
from aapo.errors import AapoError, summarise_error
from aapo.launching.launch import run_on_cluster, running_local_samplers
from aapo.planning.cluster_checks import check_cluster_settings
from aapo.planning.footprint import available_disk_space, estimate_disk
from aapo.planning.memory import MemoryConfig
from aapo.planning.memory_plan import MemoryPlan, agree_on_memory_plan, explain_host_shortage
from aapo.planning.plan import Plan, make_plan
from aapo.planning.resuming import start_or_resume, without_file_paths
from aapo.planning.warm_start import after_warm_start, skip_finished_warm_start, supervised_part
from aapo.policy.loading import load_policy
from aapo.policy.policy import Policy
from aapo.reporting.page import refresh_report
from aapo.reporting.summary import print_summary
from aapo.reporting.trackers import Trackers
from aapo.runs.checkpoints import Checkpoints, read_progress
from aapo.runs.export import export_model
from aapo.runs.folder import FORMAT_VERSION, MARKER, RunFolder
from aapo.runs.model_card import Provenance
from aapo.runs.publishing import check_login_and_name, default_repo_id, open_repository, push_folder
from aapo.runs.warning_log import WarningLog
from aapo.sampling.vllm.choice import announce_choice
from aapo.tools.mcp_servers import closing_mcp_servers
from aapo.training.loop import TrainingLoop
from aapo.training.teacher import open_teacher
from aapo.training.trainer import Trainer
from aapo.utils.console import escape_control_characters, listen_to_warnings, notice, pluralise, warn
from aapo.utils.failures import explain_machine_failures
from aapo.utils.storage import check_output_folder, lock_output_folder
from aapo.utils.yaml_files import dump_recipe


@closing_mcp_servers()
def run_training(settings: TrainSettings, callbacks: Sequence[object] = ()) -> Path:
    """Train or resume, in this process or in new ones, and return the run folder."""
    is_rank = "WORLD_SIZE" in os.environ
    if is_rank and not is_launched() and (settings.num_samplers or settings.launcher != "local"):
        raise AapoError("With num_samplers or a launcher, aapo starts all processes itself. Run it without torchrun.")
    if not is_launched():
        check_cluster_settings(settings)
    trains_here = is_rank or (settings.launcher == "local" and settings.num_processes == 1)
    if callbacks and not trains_here:
        raise AapoError(
            "callbacks cannot be sent to other processes. "
            "Unset num_processes and launcher, and start the script with torchrun."
        )
    if settings.launcher != "local" and not is_rank:
        run_on_cluster(settings)
        return RunFolder(settings.output_dir).path
    with nullcontext() if is_rank else running_local_samplers(settings):
        if trains_here:
            stop_when_launcher_dies()
            with releasing_memory():
                _train(settings, callbacks)
        else:
            _launch(settings)
    return RunFolder(settings.output_dir).path


def _train(settings: TrainSettings, callbacks: Sequence[object]) -> None:
    """Train in this process, as one of the ranks, and export the model. Upload it if the settings say so."""
    if settings.warm_start_steps:
        _train_with_warm_start(settings, callbacks)
        return
    with open_run(settings, callbacks) as loop:
        try:
            with loop.ranks.stop_requests.catch_signals():
                loop.run()
        except (Exception, KeyboardInterrupt) as error:
            if loop.ranks.is_first:
                _report_interruption(loop, error)
            raise
        best_step = loop.load_best()
        export_run(loop.plan, loop.trainer.policy, best_step or loop.steps_done)
        loop.ranks.run_on_first(lambda: _finish(loop, best_step))
        loop.callbacks.call("on_train_end")
    # The ranks are disconnected by now, so none of them can time out while it waits for a slow upload.
    if settings.push_to_hub and loop.ranks.is_first:
        _publish(settings, best_step or loop.steps_done)


def _train_with_warm_start(settings: TrainSettings, callbacks: Sequence[object]) -> None:
    """Run the supervised warm start unless it is finished, and then the main run, which starts from its model.

    Both run in one process group, so the ranks connect only once.
    """
    folder = RunFolder(settings.output_dir)
    with explain_machine_failures(), join_ranks(choose_device(settings.device), settings.ddp_timeout) as ranks:
        needs_warm_start = ranks.run_on_first(lambda: skip_finished_warm_start(settings).warm_start_steps > 0)
        if needs_warm_start:
            ranks.run_on_each(lambda: make_plan(settings, show=False))  # A mistake in the main run shows at once.
            with ExitStack() as stack:
                ranks.run_on_first(lambda: stack.enter_context(lock_output_folder(folder.path, MARKER, FORMAT_VERSION)))
                notice(f"The warm start comes first: {pluralise(settings.warm_start_steps, 'step')} of sft.")
                _train(supervised_part(settings), ())
            ranks.barrier()  # The first rank has written the warmed model.
            release_cached_memory(choose_device(settings.device))
        _train(after_warm_start(settings), callbacks)


@contextmanager
def open_run(settings: TrainSettings, callbacks: Sequence[object] = ()) -> Iterator[TrainingLoop]:
    """Check the settings, lock the run folder, load the model, and yield a `TrainingLoop` that is ready to run.

    If the folder has a checkpoint, the newest intact one is restored, and the logs of later steps are removed. With
    `push_to_hub`, the repository is created.
    """
    folder = RunFolder(settings.output_dir)
    with explain_machine_failures(), yielding_when_busy(), without_cudnn_attention(), ExitStack() as stack:
        warnings = WarningLog()
        stack.enter_context(listen_to_warnings(warnings.add))
        device = choose_device(settings.device)
        if settings.full_determinism and device.type != "cpu":  # A CPU's results repeat anyway.
            stack.enter_context(deterministic_algorithms())
        # The ranks meet first, so that a host that lacks a file does not leave the others waiting.
        ranks = stack.enter_context(join_ranks(device, settings.ddp_timeout))
        ranks.run_on_first(lambda: check_output_folder(folder.path, MARKER, FORMAT_VERSION))
        if settings.push_to_hub:
            ranks.run_on_first(lambda: check_login_and_name(_repo_id(settings)))
        plan = ranks.run_on_each(lambda: make_plan(settings))
        check_same_job(ranks, lambda: _shared_by_all_hosts(plan))
        ranks.run_and_gather(plan.scorer.load)
        teacher = ranks.run_on_each(lambda: open_teacher(plan.settings, plan.teacher_source))
        memory_plan = agree_on_memory_plan(plan, ranks)
        _announce_memory_plan(plan, memory_plan)
        if settings.push_to_hub:  # Only creating the repository shows that the hub allows it.
            repository = ranks.run_on_first(
                lambda: open_repository(_repo_id(settings), private=settings.hub_private_repo)
            )
            notice(f"The trained model will be uploaded to {repository.id}.")

        ranks.run_on_first(lambda: stack.enter_context(lock_output_folder(folder.path, MARKER, FORMAT_VERSION)))
        check_folder_is_shared(folder.path, ranks)
        newest = ranks.run_on_first(lambda: _prepare_folder(plan, folder))
        checkpoint = folder.checkpoints / newest.name if newest else None  # Hosts may mount it in different places.
        progress = read_progress(checkpoint)
        if ranks.run_on_first(lambda: folder.was_edited_since(progress.step)):
            progress = progress.without_row_history()
        report_to = settings.report_to if ranks.is_first else []
        trackers = Trackers(report_to, folder.path, plan.recipe, progress.step)
        stack.callback(trackers.close)

        policy = load_policy(plan.source, policy_config(plan.settings), ranks, memory_plan.strategy)
        ranks.run_on_first(lambda: _warn_of_a_small_disk(plan, policy, folder))
        trainer = Trainer(plan, memory_plan, policy, progress, teacher)
        stack.push(lambda _, error, __: trainer.pipeline.close(has_failed=error is not None))
        loop = TrainingLoop(trainer, trackers, callbacks, warnings)
        if checkpoint:
            ranks.run_and_gather(lambda: loop.restore(checkpoint))
        ranks.run_on_first(lambda: warnings.write(folder, step=0))
        yield loop


def export_run(plan: Plan, policy: Policy, steps: int) -> None:
    """Write the trained model to final/ and, under LoRA, the adapter to adapter/. All ranks must call this together.

    With `lora_merge` off, a LoRA run writes only the adapter, and deletes any earlier final/. `steps` is only recorded,
    as the number of steps that the weights were trained for.
    """
    settings, recipe = plan.settings, plan.recipe
    provenance = Provenance(RunFolder(settings.output_dir), steps, published_recipe(recipe))
    export_model(plan.source, policy, provenance, (recipe["model"], settings.model_revision), settings.lora_merge)


def _repo_id(settings: TrainSettings) -> str:
    return settings.hub_model_id or default_repo_id(RunFolder(settings.output_dir).path)


def _publish(settings: TrainSettings, step: int) -> None:
    """Upload final/ to the Hugging Face Hub, or adapter/ if the run wrote no final/, and print the URL.

    `step` only appears in the commit message.
    """
    run = RunFolder(settings.output_dir)
    folder = run.final if run.final.exists() else run.adapter
    message = f"Upload step {step}, trained with aapo"
    try:
        url = push_folder(folder, _repo_id(settings), private=settings.hub_private_repo, commit_message=message)
    except AapoError as error:
        raise AapoError(f"{error} The model is safe in {folder}, and the same command uploads it again.") from None
    print(escape_control_characters(f"It is uploaded to {url}"))


def _launch(settings: TrainSettings) -> None:
    """Run `aapo train` with these settings in `num_processes` new processes on this host, and wait for them to end."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "recipe.yaml")
        path.write_text(dump_recipe(as_recipe(settings)), encoding="utf-8")
        launch_ranks(["train", str(path)], settings.num_processes)


def _announce_memory_plan(plan: Plan, memory_plan: MemoryPlan) -> None:
    """Tell the user which sampler and memory savings were chosen, and warn if the host's memory is short."""
    if not plan.settings.samples_remotely:
        announce_choice(memory_plan.vllm, sampler_config(plan.settings))
    if memory_plan.hardware.device != "cpu" or memory_plan.strategy.gradient_checkpointing:
        notice(f"Memory: {memory_plan}.")
    if shortage := explain_host_shortage(plan, memory_plan):
        warn(shortage[0].lower() + shortage[1:])


def _shared_by_all_hosts(plan: Plan) -> dict[str, object]:
    """Return the settings and fingerprints that must be the same on every host."""
    recipe = plan.recipe
    # These change no result, but they decide where the ranks wait for each other.
    may_differ = MAY_CHANGE_ON_RESUME - {"max_steps", "fsdp", "save_steps", "eval_steps"}
    may_differ -= {"num_samplers", "server_url", "metric_for_best_model", "load_best_model_at_end", "push_to_hub"}
    shared = {name: value for name, value in recipe.items() if name not in may_differ} | without_file_paths(recipe)
    # The rewards' fingerprints are left out, because a reward may hold something of its own rank.
    return shared | {name: plan.fingerprints[name] for name in ("model", "dataset")}


def _prepare_folder(plan: Plan, folder: RunFolder) -> Path | None:
    """Make the run folder ready to start or resume, and return its newest intact checkpoint, or None if it has none.

    This records the job's settings, removes the logs of steps after that checkpoint, and renames the old scores of
    held-out sets that have changed. Raise `AapoError` if this job may not resume the folder's run.
    """
    checkpoint = Checkpoints(folder.checkpoints, plan.settings.save_total_limit, Ranks()).recover_newest_intact()
    start_or_resume(folder, plan.recipe, plan.fingerprints, read_progress(checkpoint).step)
    folder.rename_outdated_evals(plan.held_out_fingerprints())
    return checkpoint


def _finish(loop: TrainingLoop, best_step: int | None) -> None:
    """Mark the run as finished, write its report, and print its summary."""
    loop.folder.mark_finished(loop.steps_done, best_step)
    loop.warnings.write(loop.folder, loop.steps_done)
    refresh_report(loop.folder)
    print_summary(loop.folder)


def _report_interruption(loop: TrainingLoop, error: BaseException) -> None:
    """Mark the run as stopped in its HTML report, and record the cause unless that is Ctrl-C or a stop signal.

    An error in doing so is ignored.
    """
    with suppress(Exception):  # The first failure is the one to raise.
        if isinstance(error, Exception):
            cause = error if isinstance(error, AapoError) else summarise_error(error)
            loop.warnings.write_failure(loop.folder, loop.steps_done, cause)
        refresh_report(loop.folder, is_running=False)


def _warn_of_a_small_disk(plan: Plan, policy: Policy, folder: RunFolder) -> None:
    """Warn if the checkpoints and the trained model will not fit on the disk."""
    needed = estimate_disk(policy.model, plan.settings.select(MemoryConfig), plan.steps).peak
    room = available_disk_space(folder.path)
    if needed > room:
        warn(
            f"checkpoints and the trained model will take {needed / 1e9:,.1f} GB, and {folder.path} has room "
            f"for {room / 1e9:,.1f}. Free some space, lower save_total_limit, or change output_dir."
        )
