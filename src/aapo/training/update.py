"""The policy update: forward and backward passes over a step's examples, and the optimiser's steps."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Literal, NamedTuple

from torch import Tensor

from aapo.devices.selection import release_cached_memory
from aapo.errors import AapoError
from aapo.models.forward.logprobs import completion_logprobs
from aapo.models.skeleton import destroy_model
from aapo.policy.policy import Policy
from aapo.rollouts.reference import ReferenceModel
from aapo.rollouts.types import Rollout, TrainingExample
from aapo.sampling.types import Completion
from aapo.training.loss import MicroBatchLoss, UpdateConfig
from aapo.training.micro_batches import MicroBatch, batcher_for, split_among_ranks
from aapo.training.optimiser import Optimiser
from aapo.training.out_of_memory import MemoryFallback
from aapo.utils.failures import fits_in_memory

# Under FSDP all ranks make the same number of passes, so one that has run out of work runs this, which has no gradient.
_DUMMY_BATCH = MicroBatch([TrainingExample(Rollout([0], Completion([0], [0.0], True)), [0.0], 0.0, prompt_index=0)])


class _MiniBatchShare(NamedTuple):
    """This rank's share of a mini-batch."""

    losses: list[MicroBatchLoss]
    dummy_passes: int


class Updater:
    """Updates the policy, and knows whether the training state is that of a finished step."""

    def __init__(
        self,
        config: UpdateConfig,
        policy: Policy,
        optimiser: Optimiser,
        reference: ReferenceModel,
        fallback: MemoryFallback,
    ) -> None:
        self.config, self.policy, self.optimiser, self.reference = config, policy, optimiser, reference
        self.ranks, self.fallback = policy.ranks, fallback
        # All ranks must divide the work alike, so this stays fixed even if one rank's fallback lowers its own limit.
        self.micro_batch_tokens = fallback.micro_batch_tokens
        self._has_uncommitted_update = self._is_in_collective_pass = False

    @property
    def is_state_consistent(self) -> bool:
        """Whether a checkpoint can be written now. It cannot in the middle of an update or of a sharded pass."""
        return not (self._has_uncommitted_update or self._is_in_collective_pass)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Mark the state as consistent again when the block, which holds a step's update, ends without an error.

        Nothing is rolled back. If an error leaves the block after the weights have changed, `is_state_consistent` stays
        false, so that the half-finished step is never saved.
        """
        yield
        self._has_uncommitted_update = False

    def update(self, examples: Sequence[TrainingExample]) -> dict[str, float | None]:
        """Take an optimiser step for each mini-batch, `num_iterations` times over, and return the update's metrics."""
        config = self.config
        shares = [
            self._own_share([example for example in examples if example.mini_batch == index])
            for index in range(config.steps_per_generation)
        ]
        if config.algorithm.beta:
            frozen = self.policy.weights() if self.policy.peft_model else {}
            self._precompute(shares, "ref_logprobs", partial(self.reference.weights, frozen))
        if shares[1:]:  # Later mini-batches need their old log-probabilities before the first changes the weights.
            self._precompute(shares[1:], "old_logprobs", self.policy.weights().copy)
        sums = [self._optimiser_step(share) for share in shares * config.num_iterations]
        return self._metrics(sums, tokens=sum(len(example.advantages) for example in examples))

    def _metrics(self, sums: Sequence[Mapping[str, float]], tokens: int) -> dict[str, float | None]:
        """Return the update's metrics, from the sums that each optimiser step returned.

        `clip_ratio` is averaged over all iterations. The loss, the KL and the other averages cover only the first.
        `tokens` is the number of trained tokens in one iteration, on all ranks.
        """
        config, loss_scale = self.config, self.optimiser.loss_scale

        def total(name: str) -> float:
            return sum(one[name] for one in sums[: config.steps_per_generation])

        return {
            "loss": total("loss") / config.steps_per_generation,
            "grad_norm": total("grad_norm") / config.steps_per_generation,
            "learning_rate": self.optimiser.rates[0],
            "trained_tokens": tokens,
            "logprob_gap": total("logprob_gap") / total("sampled") if total("sampled") else None,
            "kl": total("kl") / tokens if tokens and config.algorithm.beta else None,
            "clip_ratio": sum(one["clip_ratio"] for one in sums) / config.num_iterations / tokens if tokens else None,
            **({"masked_ratio": total("masked") / tokens if tokens else None} if config.stale_ratio_bounds else {}),
            **({"loss_scale": loss_scale.value} if loss_scale.is_needed else {}),
        }

    def _own_share(self, examples: Sequence[TrainingExample]) -> _MiniBatchShare:
        """Split a mini-batch into micro-batches, and return those that fall to this rank."""
        batcher = batcher_for(self.policy.capabilities)
        shares = split_among_ranks(examples, self.micro_batch_tokens, self.ranks.size, batcher)
        losses = [MicroBatchLoss(batch, self.config, self.policy.device) for batch in shares[self.ranks.rank]]
        return _MiniBatchShare(losses, max(map(len, shares)) - len(losses) if self.policy.in_lockstep else 0)

    def _optimiser_step(self, share: _MiniBatchShare) -> Mapping[str, float]:
        """Take one optimiser step on a mini-batch, and return its summed metrics and its `grad_norm`.

        A gradient that overflows is computed again at a lower loss scale. Raise `AapoError`, and leave the weights as
        they are, if the loss or the gradient is still not finite.
        """
        scale = self.optimiser.loss_scale
        while True:
            sums = self._accumulate_gradients(share)
            norm = self.policy.sum_gradients() / scale.value
            if math.isfinite(norm + sums["loss"]):
                break
            self.policy.zero_gradients()
            if not (math.isfinite(sums["loss"]) and scale.lower()):
                advice = " The model may also overflow in float16: try bfloat16 or float32." if scale.is_needed else ""
                raise AapoError(
                    "The gradient is not finite, so this update was not applied. "
                    f"Check the scale of the rewards, or go on with a lower learning_rate and allow_changes.{advice}"
                )
        self._has_uncommitted_update = True
        self.optimiser.step(norm)
        return defaultdict(float, sums, grad_norm=norm)

    def _accumulate_gradients(self, share: _MiniBatchShare) -> Counter[str]:
        """Run this rank's forward and backward passes, and return the loss and other metrics, summed over all ranks."""

        def backward(loss: MicroBatchLoss) -> None:
            scale = self.optimiser.loss_scale.value
            self.policy.backward(partial(loss, capabilities=self.policy.capabilities, scale=scale))

        def run_passes() -> list[dict[str, float]]:
            self._run_with_fallback(share, backward)
            for _ in range(share.dummy_passes):
                backward(MicroBatchLoss(_DUMMY_BATCH, self.config, self.policy.device))
            return [loss.finish_pass() for loss in share.losses]

        if self.policy.in_lockstep:
            # A rank that fails between two collectives can neither tell the others nor save with them.
            self._is_in_collective_pass = True
            own_sums = run_passes()
            self._is_in_collective_pass = False
            of_ranks = self.ranks.run_and_gather(lambda: own_sums)
        else:
            of_ranks = self.ranks.run_and_gather(run_passes, stoppable=self.is_state_consistent)
        total: Counter[str] = Counter(loss=0)
        for of_micro_batches in of_ranks:
            for sums in of_micro_batches:
                total.update(sums)
        return total

    def _precompute(
        self,
        shares: list[_MiniBatchShare],
        attribute: Literal["ref_logprobs", "old_logprobs"],
        get_weights: Callable[[], dict[str, Tensor]],
    ) -> None:
        """Compute each micro-batch's log-probabilities under `get_weights()`, and store them as its `attribute`."""
        skeleton = self.policy.skeleton

        def compute_all() -> None:
            model = skeleton.build(get_weights().items())

            def compute(loss: MicroBatchLoss) -> None:
                logprobs = completion_logprobs(model, skeleton.capabilities, loss.groups, self.config.temperature)
                setattr(loss, attribute, logprobs)

            for share in shares:
                self._run_with_fallback(share, compute)
            destroy_model(model)

        self.ranks.run_and_gather(compute_all, stoppable=True)

    def _run_with_fallback(self, share: _MiniBatchShare, run_pass: Callable[[MicroBatchLoss], None]) -> None:
        """Call `run_pass` on each micro-batch, and start again with one more memory saving if memory runs out.

        Starting again zeroes the gradients, and may split `share.losses` in place. Raise MemoryError if no saving is
        left. A sharded policy never starts again.
        """
        if self.policy.in_lockstep:  # The other ranks are in the middle of the same pass, and cannot start again.
            for loss in share.losses:
                run_pass(loss)
            return
        while True:
            share.losses[:] = [part for loss in share.losses for part in loss.split(self.fallback.micro_batch_tokens)]
            failed = next((loss for loss in share.losses if not fits_in_memory(partial(run_pass, loss))), None)
            if failed is None:
                return
            self.policy.zero_gradients()
            release_cached_memory(self.policy.device)
            if not self.fallback.make_room_for(failed.batch):
                raise MemoryError
