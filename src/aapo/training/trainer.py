"""One training step: Algorithm 1 of the paper, of which every other algorithm is a special case.

Logs, callbacks, held-out scores and checkpoints are in loop.py.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from aapo.algorithms.advantages import margins, pooled_margins
from aapo.algorithms.estimators import Advantages, estimate_advantages
from aapo.config.builders import sampler_config
from aapo.planning.memory_plan import MemoryPlan
from aapo.planning.plan import Plan
from aapo.policy.policy import Policy
from aapo.rollouts.stopwatch import Stopwatch
from aapo.rollouts.successes import reuse_successes, with_new_successes
from aapo.rollouts.types import RolloutBatch, TrainingExample
from aapo.runs.checkpoints import Progress
from aapo.sampling.factory import Colocation, open_sampler
from aapo.sampling.types import Sampler
from aapo.sampling.weight_sync import InProcessWeightSync, WeightSync, WeightVersion
from aapo.training.examples import training_examples
from aapo.training.loss import UpdateConfig
from aapo.training.optimiser import AdamConfig, Optimiser
from aapo.training.out_of_memory import memory_fallback
from aapo.training.schedule import is_due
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

    def __init__(self, plan: Plan, memory_plan: MemoryPlan, policy: Policy, progress: Progress) -> None:
        self.plan, self.settings, self.memory_plan = plan, plan.settings, memory_plan
        self.policy, self.ranks, self.progress = policy, policy.ranks, progress
        self.algorithm = self.settings.resolved_algorithm
        self.sampler = self._open_sampler()
        self.weight_sync: WeightSync = InProcessWeightSync(self.sampler)
        self.collector = plan.build_collector(
            self.ranks, policy.trained_weights(policy.dtype) if policy.peft_model else None
        )
        self.reference = self.collector.reference
        self.optimiser = Optimiser(policy, self.settings.select(AdamConfig), memory_plan.strategy.offload_optimizer)
        fallback = memory_fallback(self.settings, memory_plan, policy, self.optimiser)
        config = self.settings.select(UpdateConfig, algorithm=self.algorithm)
        self.updater = Updater(config, policy, self.optimiser, self.reference, fallback)

    def step(self, stopwatch: Stopwatch) -> StepResult:
        """Sample from the policy and the reference, compute the advantages, and update the policy."""
        batch = self.collect_rollouts(stopwatch)

        reward_pool = self._reward_pool(batch)
        estimated = estimate_advantages(self.algorithm, batch.rewards_PG, batch.lengths_PG)
        advantages = Advantages(estimated, self._margins(batch, reward_pool), batch.lengths_PG)

        with self.updater.transaction():
            with stopwatch("update"):
                examples = training_examples(batch, advantages, self.updater.config)
                update_metrics = self.updater.update(examples)
            if self._is_reference_update_due and (self.settings.reference_samples or self.algorithm.beta):
                self.reference.set_weights(self.policy.trained_weights(self.policy.dtype))
            self.progress = self._progress_after(batch, reward_pool)
        return StepResult(batch, advantages, reward_pool, examples, update_metrics)

    def collect_rollouts(self, stopwatch: Stopwatch) -> RolloutBatch:
        """Sample the next prompts with the policy and, if the margin needs it, with the reference, and score both."""
        progress, state = self.progress, self.plan.trainer_state(self.progress.step)
        with stopwatch("sampling"):
            frozen = self.send_policy_to_sampler()
            pending = self.collector.sample_policy(self.sampler, progress.position, progress.streaks, state, stopwatch)
        if self.settings.reference_samples:
            get_sampler = partial(self._reference_sampler, frozen)
            with stopwatch("reference"):
                wait_for_reference = self.collector.sample_reference(get_sampler, pending.positions, state, stopwatch)
            batch = pending.wait().with_reference(wait_for_reference())
        else:
            batch = pending.wait()
        self.weight_sync.release()
        return reuse_successes(progress.successes, batch) if self.settings.reuse_successes else batch

    def send_policy_to_sampler(self) -> dict[str, Tensor]:
        """Give the sampler the policy's weights. Return the frozen ones among them, which the reference shares."""
        weights = self.policy.weights()
        self.ranks.run_and_gather(
            lambda: self.weight_sync.send(WeightVersion("policy", self.progress.step), lambda: weights)
        )
        return {name: weight for name, weight in weights.items() if name not in self.policy.masters}

    def _reference_sampler(self, frozen: dict[str, Tensor]) -> Sampler:
        """Load the reference's weights into the sampler, and return the sampler."""
        self.weight_sync.send(WeightVersion("reference", self.progress.step), lambda: self.reference.weights(frozen))
        return self.sampler

    def _margins(self, batch: RolloutBatch, reward_pool: Sequence[float]) -> Tensor:
        """Return AAPO's margin for each rollout: how far its reward is above the reference's, clipped."""
        settings, rewards_PG = self.settings, batch.rewards_PG
        clip = (settings.margin_low, settings.margin_high) if settings.margin_clip else None
        if settings.margin == "none":
            return torch.zeros_like(rewards_PG)
        if settings.margin == "pooled":
            return pooled_margins(rewards_PG, rewards_PG.new_tensor(reward_pool), clip=clip)
        return margins(rewards_PG, batch.ref_rewards_PK, clip=clip, expected=settings.margin == "expected")

    def _reward_pool(self, batch: RolloutBatch) -> list[float]:
        """Return the pooled margin's rewards. They come from the step at which the policy was still the reference."""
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
        streaks, successes = self.progress.streaks, self.progress.successes
        if self.settings.skip_equal_prompts:
            streaks = streaks.after([(group.problem.key, group.difficulty) for group in batch.sampled_groups])
        if self.settings.reuse_successes:
            successes = with_new_successes(successes, batch.sampled_groups)
        return Progress(
            step=self.progress.step + 1,
            position=self.progress.position + len(batch.sampled_groups) + batch.skipped,
            pool=[] if self._is_reference_update_due else reward_pool,
            streaks=streaks,
            successes=successes,
        )

    def _open_sampler(self) -> Sampler:
        """Make the run's sampler, which is closed when the ranks disconnect."""
        strategy = self.memory_plan.strategy
        colocation = Colocation(
            ranks=self.ranks,
            skeleton=self.policy.skeleton,
            get_weights=self.policy.weights,
            vllm=self.memory_plan.vllm,
            cache_bytes=strategy.cache_bytes,
            merges_lora=strategy.merges_lora,
        )
        sampler = open_sampler(self.plan.source, sampler_config(self.settings), self.plan.longest_sequence, colocation)
        self.ranks.teardown.callback(sampler.close)  # Closing vLLM ends the process group, so it cannot be earlier.
        return sampler
