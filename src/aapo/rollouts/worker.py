"""Collecting one step's batch with one sampler: the policy's rollouts, and then the reference's."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from aapo.algorithms.hints import HintShares
from aapo.algorithms.skipping import Streaks
from aapo.distributed.ranks import Ranks
from aapo.rollouts.collector import RolloutCollector
from aapo.rollouts.generator import TrainerState
from aapo.rollouts.stopwatch import Stopwatch
from aapo.rollouts.types import RolloutBatch
from aapo.sampling.types import Sampler
from aapo.sampling.weight_sync import WeightSync, WeightVersion

Weights = Mapping[str, Tensor]


@dataclass(frozen=True)
class BatchRequest:
    """All that decides a step's batch."""

    position: int  # Its prompts begin here in the data order.
    streaks: Streaks
    hints: HintShares
    trainer_state: TrainerState
    policy_step: int  # It is sampled from the weights after this step.
    trained: Weights  # These are the policy's trainable weights.
    frozen: dict[str, Tensor]  # The policy and the reference share these.
    reference_step: int  # The reference was last replaced after this step.


@dataclass(frozen=True)
class RolloutWorker:
    """A sampler, and the collector that uses it. All ranks call its methods together."""

    collector: RolloutCollector
    sampler: Sampler
    weight_sync: WeightSync

    @property
    def ranks(self) -> Ranks:
        """The processes that collect each batch together."""
        return self.collector.generator.ranks

    def collect(
        self,
        request: BatchRequest,
        stopwatch: Stopwatch,
        reference_turn: Callable[[], AbstractContextManager] = nullcontext,
    ) -> RolloutBatch:
        """Load the policy into the sampler, sample a step's batch, release the sampler, and return the scored batch.

        If the algorithm needs the reference's rollouts, they are added to each group. They are sampled or read from the
        cache inside the context `reference_turn()`, which may wait for an earlier batch.
        """
        collector, state = self.collector, request.trainer_state
        with stopwatch("sampling"):
            self.load_policy(request.policy_step, {**request.frozen, **request.trained})
            pending = collector.sample_policy(
                self.sampler, request.position, request.streaks, request.hints, state, stopwatch
            )
        if not collector.reference.num_generations:
            self.weight_sync.release()
            return pending.wait()
        get_sampler = partial(self._reference_sampler, request)
        with reference_turn(), stopwatch("reference"):
            wait_for_reference = collector.sample_reference(get_sampler, pending.prompts, state, stopwatch)
        self.weight_sync.release()
        return pending.wait().with_reference(wait_for_reference())

    def load_policy(self, step: int, weights: Weights) -> None:
        """Make the sampler use the policy's weights after `step`, unless it already does."""
        version = WeightVersion("policy", step)
        self.ranks.run_and_gather(lambda: self.weight_sync.send(version, lambda: weights))

    def _reference_sampler(self, request: BatchRequest) -> Sampler:
        """Load the reference's weights into the sampler, and return the sampler."""
        version = WeightVersion("reference", request.reference_step)
        self.weight_sync.send(version, partial(self.collector.reference.weights, request.frozen))
        return self.sampler
