"""One training step: Algorithm 1 of the paper, of which every other algorithm is a special case.

Logs, callbacks, held-out scores and checkpoints are in loop.py.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from aapo.algorithms.advantages import margins, pooled_margins
from aapo.algorithms.estimators import Advantages, estimate_advantages
from aapo.planning.memory_plan import MemoryPlan
from aapo.planning.plan import Plan
from aapo.policy.policy import Policy
from aapo.rollouts.demonstrations import demonstration_batch
from aapo.rollouts.stopwatch import Stopwatch
from aapo.rollouts.successes import reuse_successes, with_new_successes
from aapo.rollouts.types import RolloutBatch, TrainingExample
from aapo.runs.checkpoints import Progress
from aapo.training.examples import training_examples
from aapo.training.loss import UpdateConfig
from aapo.training.optimiser import AdamConfig, Optimiser
from aapo.training.out_of_memory import memory_fallback
from aapo.training.pipeline import RolloutPipeline
from aapo.training.samplers import Samplers
from aapo.training.schedule import is_due
from aapo.training.teacher import Teacher, log_ratios
from aapo.training.update import Updater


@dataclass(frozen=True)
class StepResult:
    """What a step sampled and computed, for the logs."""

    batch: RolloutBatch
    advantages: Advantages
    reward_pool: Sequence[float]  # The pooled margin compares with these rewards. Other margins leave it empty.
    examples: list[TrainingExample]
    update_metrics: dict[str, float | None]


class Trainer:
    """Owns the state that a step changes: the policy, the reference model, the optimiser and the run's progress."""

    def __init__(
        self, plan: Plan, memory_plan: MemoryPlan, policy: Policy, progress: Progress, teacher: Teacher | None = None
    ) -> None:
        self.teacher = teacher
        self.plan, self.settings, self.memory_plan = plan, plan.settings, memory_plan
        self.policy, self.ranks, self.progress = policy, policy.ranks, progress
        self.algorithm = self.settings.resolved_algorithm
        self.pipeline = RolloutPipeline(plan, policy, Samplers(plan, memory_plan, policy))
        self.reference = self.pipeline.samplers.reference
        self.optimiser = Optimiser(policy, self.settings.select(AdamConfig), memory_plan.strategy.offload_optimizer)
        fallback = memory_fallback(self.settings, memory_plan, policy, self.optimiser)
        temperature = 1.0 if self.algorithm.is_supervised else self.settings.temperature
        config = self.settings.select(UpdateConfig, algorithm=self.algorithm, temperature=temperature)
        self.updater = Updater(config, policy, self.optimiser, self.reference, fallback)

    def step(self, stopwatch: Stopwatch) -> StepResult:
        """Sample from the policy and the reference, compute the advantages, and update the policy."""
        batch = self.collect_rollouts(stopwatch)

        reward_pool = self._reward_pool(batch)
        estimated = estimate_advantages(self.algorithm, batch.rewards_PG, batch.lengths_PG)
        teacher_PGT, teacher_metrics = self._teacher_term(batch, stopwatch)
        hinted_PG = batch.has_hint_PG if self.settings.hint_weight else None
        advantages = Advantages(estimated, self._margins(batch, reward_pool), batch.lengths_PG, teacher_PGT, hinted_PG)

        with self.pipeline.using_device(), self.updater.transaction():
            with stopwatch("update"):
                examples = training_examples(batch, advantages, self.updater.config)
                update_metrics = self.updater.update(examples)
            if self._is_reference_update_due and (self.settings.reference_samples or self.algorithm.beta):
                self.reference.set_weights(self.policy.trained_weights(self.policy.dtype))
            self.progress = self._progress_after(batch, reward_pool)
        return StepResult(batch, advantages, reward_pool, examples, update_metrics | teacher_metrics)

    def collect_rollouts(self, stopwatch: Stopwatch) -> RolloutBatch:
        """Return the next step's batch: the scored rollouts of the policy and, if the margin needs them, the reference.

        A supervised run reads its rollouts from the data instead. With `reuse_successes`, the batch may also hold
        successful rollouts of earlier steps.
        """
        if self.algorithm.is_supervised:
            positions = range(self.progress.position, self.progress.position + self.settings.prompts_per_step)
            return self.ranks.run_on_each(lambda: demonstration_batch(self.plan.order, self.plan.codec, positions))
        batch = self.pipeline.next_batch(self.progress, stopwatch)
        return reuse_successes(self.progress.successes, batch) if self.settings.reuse_successes else batch

    def _margins(self, batch: RolloutBatch, reward_pool: Sequence[float]) -> Tensor:
        """Return AAPO's margin for each rollout: its reward minus the reference's, clipped if `margin_clip` is on.

        The margins are all 0 if `margin` is "none". Only the pooled margin uses `reward_pool`, as the reference's
        rewards.
        """
        settings, rewards_PG = self.settings, batch.rewards_PG
        clip = (settings.margin_low, settings.margin_high) if settings.margin_clip else None
        if settings.margin == "none":
            return torch.zeros_like(rewards_PG)
        if settings.margin == "pooled":
            return pooled_margins(rewards_PG, rewards_PG.new_tensor(reward_pool), clip=clip)
        return margins(rewards_PG, batch.ref_rewards_PK, clip=clip, expected=settings.margin == "expected")

    def _teacher_term(self, batch: RolloutBatch, stopwatch: Stopwatch) -> tuple[Tensor | None, dict[str, float | None]]:
        """Return the teacher's weighted term of each token's advantage, and the metric `teacher_kl`.

        Return (None, {}) if the run has no teacher.
        """
        if self.teacher is None:
            return None, {}
        with self.pipeline.using_device(), stopwatch("reward"):
            ratios_PGT = log_ratios(self.teacher, batch, self.ranks)
        kl = -ratios_PGT.sum().item() / max(1, int(batch.lengths_PG.sum()))
        return self.settings.teacher_weight * ratios_PGT, {"teacher_kl": kl}

    def _reward_pool(self, batch: RolloutBatch) -> list[float]:
        """Return the reference's rewards that the pooled margin compares with, or [] for any other margin.

        They are the policy's own rewards from the first step after it became the reference, which may be this one.
        """
        if self.settings.margin != "pooled":
            return []
        rewards = (rollout.reward for group in batch.sampled_groups for rollout in group.rollouts)
        return self.progress.pool or [reward for reward in rewards if not math.isnan(reward)]

    @property
    def _is_reference_update_due(self) -> bool:
        """Whether the policy becomes the reference at the end of the step that is under way."""
        return is_due(self.progress.step + 1, self.settings.reference_update_steps)

    def _progress_after(self, batch: RolloutBatch, reward_pool: list[float]) -> Progress:
        """Return the run's progress once this batch has been trained on."""
        streaks, successes, hints = self.progress.streaks, self.progress.successes, self.progress.hints
        if self.settings.hint_column:
            hints = batch.hints_after(hints)
        if self.settings.skip_equal_prompts:
            streaks = batch.streaks_after(streaks)
        if self.settings.reuse_successes:
            successes = with_new_successes(successes, batch.sampled_groups)
        return Progress(
            step=self.progress.step + 1,
            position=self.progress.position + batch.prompts_drawn,
            pool=[] if self._is_reference_update_due else reward_pool,
            streaks=streaks,
            hints=hints,
            successes=successes,
        )
