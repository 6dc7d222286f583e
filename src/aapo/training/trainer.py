"""The training loop: Algorithm 1 of the paper, and every baseline."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from aapo.algorithms.advantages import group_advantages, margins, pooled_margins
from aapo.algorithms.presets import Algorithm
from aapo.devices.allocator import GrowthLimit
from aapo.planning.fit import MemoryPlan
from aapo.planning.plan import Plan
from aapo.policy.weights import Policy
from aapo.reporting.monitor import Monitor
from aapo.reporting.page import refresh_report
from aapo.reporting.summary import headline
from aapo.reporting.trackers import Trackers
from aapo.rollouts.stopwatch import Stopwatch
from aapo.rollouts.successes import remember, reuse
from aapo.rollouts.types import RolloutBatch
from aapo.runs.checkpoints import Checkpoints, Progress, StoredCheckpoint
from aapo.runs.folder import RunFolder
from aapo.runs.records import Advantages, rollout_metrics, rollout_rows
from aapo.runs.warning_log import WarningLog
from aapo.sampling.types import Sampler
from aapo.training.callbacks import Callbacks, eval_metrics
from aapo.training.checkpointing import Checkpointer
from aapo.training.held_out import HeldOut
from aapo.training.learning_rates import LearningRates, Schedule
from aapo.training.loss import UpdateConfig, training_examples
from aapo.training.optimiser import AdamConfig, Optimiser
from aapo.training.out_of_memory import memory_fallback
from aapo.training.update import Updater
from aapo.user_code.randomness import seed_user_code
from aapo.utils.console import notice
from aapo.utils.storage import append_rows, derive_seed, read_rows


class Trainer:
    def __init__(
        self,
        plan: Plan,
        fit: MemoryPlan,
        policy: Policy,
        sampler: Sampler,
        progress: Progress,
        trackers: Trackers,
        callbacks: Sequence[Any],
        warnings: WarningLog,
    ) -> None:
        self.fit, self.trackers, self.warnings = fit, trackers, warnings
        self.plan, self.settings, self.policy, self.ranks = plan, plan.settings, policy, policy.ranks
        self.progress = progress
        self.folder = RunFolder(self.settings.output_dir)
        self.collector = plan.collector(policy, sampler)
        self.reference = self.collector.reference
        if policy.adapter:
            self.reference.trained = policy.trained_weights(policy.dtype)
        self.optimiser = Optimiser(policy, self.settings.select(AdamConfig), fit.strategy.offload_optimizer)
        schedule = self.settings.select(Schedule)
        # A learning_rate that the user has changed outranks what a callback set before.
        overrides = progress.learning_rates if progress.overridden_rate in (None, schedule.learning_rate) else []
        self.learning_rates = LearningRates(schedule, plan.steps, self.optimiser, overrides)
        self.learning_rates.apply(progress.step + 1)
        checkpoints = Checkpoints(self.folder.checkpoints, self.settings.save_total_limit, self.ranks)
        self.saver = Checkpointer(checkpoints, self.optimiser, self.reference, progress.step)
        rules = self.settings.select(UpdateConfig, algorithm=self.settings.select(Algorithm))
        fallback = memory_fallback(self.settings, fit, policy, self.optimiser)
        self.updater = Updater(rules, policy, self.optimiser, self.reference, fallback)
        self.growth_limit = GrowthLimit()
        model, tokenizer = policy.adapter or policy.model, plan.source.tokenizer
        self.callbacks = Callbacks(callbacks, self.ranks, vars(self.settings), model, tokenizer, self.learning_rates)

    @property
    def is_done(self) -> bool:
        return self.progress.step >= self.plan.steps or self.callbacks.wishes.should_training_stop

    def run(self) -> None:
        try:
            self._notify("on_init_end")
            self._notify("on_train_begin")
            self.evaluate()
            history = self.ranks.on_first(lambda: read_rows(self.folder.metrics))
            monitor = Monitor(self.plan.steps, history, self.progress.step, self.warnings)
            with monitor.bar:
                while not self.is_done:
                    self._notify("on_step_begin")
                    metrics = self.step()
                    monitor.show(metrics)
                    self.ranks.on_first(self._report_new_warnings)
                    self._notify("on_step_end")
                    self.callbacks.log(metrics)
                    if self.callbacks.take("should_save") or _is_due(self.progress.step, self.settings.save_steps):
                        self.save()
                    self.evaluate()
            self.save()
        except BaseException as error:
            self.saver.save_after(error, self._state(), self.updater.is_midway)
            raise

    def step(self) -> dict[str, float | None]:
        settings, step, watch = self.settings, self.progress.step + 1, Stopwatch()
        self.growth_limit.before_step()
        seed_user_code(derive_seed(settings.seed, "step", step, self.ranks.rank))
        streaks = self.progress.streaks if settings.skip_equal_prompts else None
        rollouts = self.collector.collect(self.progress.position, self.plan.trainer_state(step), watch, streaks)
        self.saver.remember(rollouts.groups[0].samples[0])
        if settings.reuse_successes:
            rollouts = reuse(self.progress.successes, rollouts)
        advantages = self.advantages(rollouts)
        with watch("update"):
            examples = training_examples(rollouts, advantages.total, self.updater.rules)
            update = self.updater.update(examples)
        if _is_due(step, settings.reference_update_steps) and (settings.reference_samples or settings.beta):
            self.reference.replace(self.policy.trained_weights(self.policy.dtype))
        self.progress = self._progress_after(rollouts, advantages)
        self.updater.is_midway = False
        self.learning_rates.apply(step + 1)
        self.growth_limit.after_step()
        metrics = {"step": step, **update, **rollout_metrics(rollouts, advantages), **watch.metrics()}

        def log() -> None:
            append_rows(self.folder.metrics, [metrics])
            if _is_due(step, settings.rollout_steps):
                self.folder.write_rollouts(step, rollout_rows(rollouts, advantages, settings.margin == "paired"))

        self.ranks.on_first(log)
        self.trackers.log(metrics)
        return metrics

    def advantages(self, rollouts: RolloutBatch) -> Advantages:
        settings, rewards = self.settings, rollouts.rewards_PG
        within_group = group_advantages(rewards, scale=settings.scale_rewards)
        if settings.margin == "none":
            return Advantages(within_group, torch.zeros_like(rewards))
        clip = (settings.margin_low, settings.margin_high) if settings.margin_clip else None
        if settings.margin == "pooled":  # when the pool is empty, the policy is the reference
            drawn = (one.reward for group in rollouts.drawn for one in group.samples)
            pool = self.progress.pool or [reward for reward in drawn if not math.isnan(reward)]
            return Advantages(within_group, pooled_margins(rewards, rewards.new_tensor(pool), clip=clip), pool)
        margin = margins(rewards, rollouts.ref_rewards_PK, clip=clip, expected=settings.margin == "expected")
        return Advantages(within_group, margin)

    def evaluate(self) -> None:
        step, is_wished = self.progress.step, self.callbacks.take("should_evaluate")
        if not self.plan.held_out or not (
            is_wished or not step or self.is_done or _is_due(step, self.settings.eval_steps)
        ):
            return
        if self.ranks.on_first(lambda: self.folder.evaluated(step)) >= self.plan.held_out.keys():
            return
        seed_user_code(derive_seed(self.settings.seed, "held out", self.ranks.rank))
        scores: dict[str, float] = {}
        held_out, roller, sampler = self.settings.select(HeldOut), self.collector.roller, self.collector.sampler
        self.collector.load_policy()
        for name, found in self.plan.held_out.items():
            summary, rows = held_out.score(roller, sampler, found.problems, self.plan.trainer_state(step))
            summary = {"step": step, "name": name, **summary}
            scores |= eval_metrics(summary, is_only=len(self.plan.held_out) == 1)
            self.ranks.on_first(partial(self.folder.write_eval, summary, rows))
            self.trackers.log(summary, f"eval/{name}/")
            notice(f"Step {step}, {name}: {headline(summary)}")
        sampler.release()
        self._notify("on_evaluate", metrics=scores)

    def save(self) -> None:
        if self.saver.save(self._state()):
            self._notify("on_save")

    def _state(self) -> Progress:
        overrides = self.learning_rates.overrides
        return replace(self.progress, learning_rates=overrides, overridden_rate=self.settings.learning_rate)

    def _report_new_warnings(self) -> None:
        if self.warnings.write(self.folder, self.progress.step):
            refresh_report(self.folder)

    def restore(self, checkpoint: Path) -> None:
        stored = StoredCheckpoint(checkpoint, self.ranks)
        self.optimiser.restore(stored.fill, stored.updates, stored.loss_scale)
        if reference := stored.reference():
            self.reference.replace(reference)

    def _progress_after(self, rollouts: RolloutBatch, advantages: Advantages) -> Progress:
        step, streaks, successes = self.progress.step + 1, self.progress.streaks, self.progress.successes
        if self.settings.skip_equal_prompts:
            streaks = streaks.after([(group.problem.number, group.result) for group in rollouts.drawn])
        if self.settings.reuse_successes:
            successes = remember(successes, rollouts.drawn)
        pool = [] if _is_due(step, self.settings.reference_update_steps) else list(advantages.pool)
        return Progress(step, self.progress.position + len(rollouts.drawn) + rollouts.skipped, pool, streaks, successes)

    def _notify(self, event: str, **details: Any) -> None:
        self.callbacks.move_to(self.progress.step, epoch=self.progress.position / self.plan.data.size)
        self.callbacks.call(event, **details)


def _is_due(step: int, every: int) -> bool:
    return every > 0 and step % every == 0
