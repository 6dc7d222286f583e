"""Setting a run up, and seeing it to its end."""

import os
from contextlib import ExitStack
from pathlib import Path

from aapo.config.training import TrainSettings
from aapo.errors import AapoError
from aapo.failures import explained_failures
from aapo.reporting.page import write_report
from aapo.reporting.trackers import Trackers
from aapo.sampling.builtin import BuiltinSampler
from aapo.sampling.protocol import Sampler
from aapo.sampling.vllm_engine import VllmSampler
from aapo.storage import check_folder, claim_folder
from aapo.training.checkpoints import Checkpoints, read_progress, restore
from aapo.training.export import export
from aapo.training.launch import follow_launcher, launch
from aapo.training.loop import Trainer
from aapo.training.plan import Plan, as_recipe, make_plan
from aapo.training.policy import Policy, ReplicatedPolicy
from aapo.training.ranks import Ranks, join_ranks
from aapo.training.run_folder import FORMAT_VERSION, MARKER, RunFolder
from aapo.training.summary import print_summary


def run_training(settings: TrainSettings) -> Path:
    folder = RunFolder(settings.output_dir)
    if settings.num_processes > 1 and "WORLD_SIZE" not in os.environ:
        launch(as_recipe(settings), settings.num_processes)
        return folder.path
    follow_launcher()
    with explained_failures(), ExitStack() as stack:
        check_folder(folder.path, MARKER, FORMAT_VERSION)
        plan = make_plan(settings)
        ranks = stack.enter_context(join_ranks(plan.source.device, settings.ddp_timeout))
        checkpoint = ranks.on_first(lambda: _open_folder(plan, folder, stack))
        ranks.gather(lambda: _check_shared(folder))
        progress = read_progress(checkpoint)
        trackers = Trackers(
            settings.report_to if ranks.is_first else [], folder.path, as_recipe(settings), progress.step
        )
        stack.callback(trackers.close)

        policy = _load_policy(plan, ranks)
        sampler = _open_sampler(plan, policy)
        stack.callback(sampler.close)
        trainer = Trainer(plan, policy, sampler, progress, trackers)
        if checkpoint:
            restore(checkpoint, trainer.optimiser, trainer.reference)
        elif settings.use_vllm and settings.reference_samples and trainer.reference.cache:
            # The engine still holds the starting weights, and is at its best on large batches.
            mine = trainer.reference.planned_positions()[ranks.rank :: ranks.size]
            ranks.gather(lambda: trainer.reference.fill(mine, lambda: sampler))
        with ranks.stops.listening():
            trainer.run()
        export(plan, policy, folder)
        ranks.on_first(lambda: _finish(plan, folder))
    return folder.path


def _open_folder(plan: Plan, folder: RunFolder, stack: ExitStack) -> Path | None:
    stack.enter_context(claim_folder(folder.path, MARKER, FORMAT_VERSION))
    checkpoint = Checkpoints(folder.checkpoints, plan.settings.save_total_limit, Ranks()).newest()
    folder.begin(as_recipe(plan.settings), plan.fingerprints(), read_progress(checkpoint).step)
    return checkpoint


def _finish(plan: Plan, folder: RunFolder) -> None:
    folder.mark_finished(plan.steps)
    write_report([folder.path], folder.report)
    print_summary(folder)


def _check_shared(folder: RunFolder) -> None:
    if not folder.path.is_dir():
        raise AapoError(f"Not every host can see {folder.path}. Put output_dir on a shared file system.")


def _load_policy(plan: Plan, ranks: Ranks) -> Policy:
    if plan.settings.fsdp and ranks.size > 1:
        from aapo.training.sharded import ShardedPolicy

        return ShardedPolicy(plan.source, plan.settings, ranks)
    return ReplicatedPolicy(plan.source, plan.settings, ranks)


def _open_sampler(plan: Plan, policy: Policy) -> Sampler:
    if plan.settings.use_vllm:
        return VllmSampler(plan.source, plan.settings, plan.longest_sequence, policy.blueprint)
    return BuiltinSampler(policy.blueprint, plan.settings.sampling_batch_size)
