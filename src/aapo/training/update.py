"""From advantages to new weights."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from torch import Tensor

from aapo.devices.selection import release_cached_memory
from aapo.errors import AapoError
from aapo.models.forward.logprobs import completion_logprobs
from aapo.models.skeleton import free_weights
from aapo.policy.weights import Policy
from aapo.rollouts.reference import ReferenceModel
from aapo.training.loss import MicroBatchLoss, UpdateConfig
from aapo.training.micro_batches import Example, MicroBatch, pack_micro_batches, pad_micro_batches, split_among_ranks
from aapo.training.optimiser import Optimiser
from aapo.training.out_of_memory import MemoryFallback
from aapo.utils.failures import fits_in_memory

# What a rank with no work runs, where ranks must keep in step.
_IDLE = MicroBatch([Example(0, [0], [0], [0.0], advantage=0.0, weight=0.0)])


class _Work(NamedTuple):
    """This rank's share of a mini-batch."""

    losses: list[MicroBatchLoss]
    idle: int  # passes


class Updater:
    def __init__(
        self,
        rules: UpdateConfig,
        policy: Policy,
        optimiser: Optimiser,
        reference: ReferenceModel,
        fallback: MemoryFallback,
    ) -> None:
        self.rules, self.policy, self.optimiser, self.reference = rules, policy, optimiser, reference
        self.ranks, self.fallback = policy.ranks, fallback
        # All ranks must share the work out alike, so this stays as it is when one of them falls back to less.
        self.micro_batch_tokens = fallback.micro_batch_tokens
        self.is_midway = False  # while set, the state is not that of any finished step, and must not be saved

    def update(self, examples: Sequence[Example]) -> dict[str, float | None]:
        rules, parts = self.rules, self.rules.steps_per_generation
        works = [self._share([one for one in examples if one.mini_batch == part]) for part in range(parts)]
        if rules.algorithm.beta:
            frozen = self.policy.weights() if self.policy.adapter else {}
            self._score(works, "reference", partial(self.reference.weights, frozen))
        if works[1:]:  # the weights will have moved by their turn
            self._score(works[1:], "old", self.policy.weights().copy)
        passes = [self._step(work) for work in works * rules.num_iterations]

        def first_round(name: str) -> float:
            return sum(one[name] for one in passes[:parts])

        tokens, sampled = sum(len(example.sampler_logprobs) for example in examples), first_round("sampled")
        return {
            "loss": first_round("loss") / parts,
            "grad_norm": first_round("grad_norm") / parts,
            "learning_rate": self.optimiser.rates[0],
            "trained_tokens": tokens,
            "logprob_gap": first_round("logprob_gap") / sampled if sampled else None,
            "kl": first_round("kl") / tokens if tokens and rules.algorithm.beta else None,
            "clip_ratio": sum(one["clip_ratio"] for one in passes) / rules.num_iterations / tokens if tokens else None,
            **({"loss_scale": self.optimiser.loss_scale.value} if self.optimiser.loss_scale.is_needed else {}),
        }

    def _share(self, examples: Sequence[Example]) -> _Work:
        capabilities = self.policy.capabilities
        # Where logits cannot be made in chunks, a pass holds those of one sample.
        budget = self.micro_batch_tokens if capabilities.rule else 0
        shares = split_among_ranks(
            examples,
            budget,
            self.ranks.size,
            pack_micro_batches if capabilities.is_fast else partial(pad_micro_batches, capabilities=capabilities),
        )
        losses = [MicroBatchLoss(batch, self.rules, self.policy.device) for batch in shares[self.ranks.rank]]
        return _Work(losses, max(map(len, shares)) - len(losses) if self.policy.in_lockstep else 0)

    def _step(self, work: _Work) -> Mapping[str, float]:
        scale = self.optimiser.loss_scale
        while True:
            sums = self._accumulate(work)
            norm = self.policy.sum_gradients() / scale.value
            if math.isfinite(norm + sums["loss"]):
                break
            self.policy.zero_gradients()
            if not (math.isfinite(sums["loss"]) and scale.lower()):
                wider = " The model may also overflow in float16: try bfloat16 or float32." if scale.is_needed else ""
                raise AapoError(
                    "The gradient is not finite, so this update was not applied. "
                    f"Check the scale of the rewards, or go on with a lower learning_rate and allow_changes.{wider}"
                )
        self.is_midway = True
        self.optimiser.step(norm)
        return defaultdict(float, sums, grad_norm=norm)

    def _accumulate(self, work: _Work) -> Counter[str]:
        def backward(loss: MicroBatchLoss) -> None:
            self.policy.backward(
                partial(loss, capabilities=self.policy.capabilities, scale=self.optimiser.loss_scale.value)
            )

        def run() -> list[dict[str, float]]:
            self._for_each(work, backward)
            for _ in range(work.idle):
                backward(MicroBatchLoss(_IDLE, self.rules, self.policy.device))
            return [loss.finish_pass() for loss in work.losses]

        if self.policy.in_lockstep:
            # A rank that fails between two collectives cannot tell the others, nor save with them.
            was_midway, self.is_midway = self.is_midway, True
            mine = run()
            self.is_midway = was_midway
            shares = self.ranks.gather(lambda: mine)
        else:
            shares = self.ranks.gather(run, stoppable=not self.is_midway)
        total: Counter[str] = Counter(loss=0)
        for share in shares:
            for sums in share:
                total.update(sums)
        return total

    def _score(self, works: list[_Work], role: str, weights: Callable[[], dict[str, Tensor]]) -> None:
        """Give each loss, as its attribute `role`, the log-probabilities under those weights."""

        def score() -> None:
            model = self.policy.skeleton.build(weights().items())

            def score_one(loss: MicroBatchLoss) -> None:
                setattr(
                    loss,
                    role,
                    completion_logprobs(model, self.policy.skeleton.capabilities, loss.trees, self.rules.temperature),
                )

            for work in works:
                self._for_each(work, score_one)
            free_weights(model)

        self.ranks.gather(score, stoppable=True)

    def _for_each(self, work: _Work, run_pass: Callable[[MicroBatchLoss], None]) -> None:
        """Make a pass over each micro-batch. After running out of memory, start again in a way that needs less."""
        if self.policy.in_lockstep:  # the other ranks are in the middle of the same pass, and cannot start again
            for loss in work.losses:
                run_pass(loss)
            return
        while True:
            work.losses[:] = [part for loss in work.losses for part in loss.split(self.fallback.micro_batch_tokens)]
            failed = next((loss for loss in work.losses if not fits_in_memory(partial(run_pass, loss))), None)
            if failed is None:
                return
            self.policy.zero_gradients()
            release_cached_memory(self.policy.device)
            if not self.fallback.make_room_for(failed.batch):
                raise MemoryError
