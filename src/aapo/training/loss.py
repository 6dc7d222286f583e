"""The loss of one micro-batch."""

from dataclasses import dataclass

import torch
from torch import Tensor
from transformers import PreTrainedModel

from aapo.algorithms import losses
from aapo.algorithms.objective import token_losses
from aapo.algorithms.presets import Algorithm
from aapo.devices.profiles import device_profile
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.logprobs import completion_loss
from aapo.training.micro_batches import MicroBatch


@dataclass(frozen=True)
class UpdateConfig:
    algorithm: Algorithm
    temperature: float
    max_completion_length: int
    mask_truncated_completions: bool
    rescale_by_mixed_groups: bool
    importance_weight_cap: float | None
    num_iterations: int
    steps_per_generation: int
    hint_weight: float = 0.0
    # Under max_staleness, a token counts only if the trainer's probability over the sampler's is in this range.
    stale_ratio_bounds: tuple[float, float] | None = None


class MicroBatchLoss:
    """Computes a micro-batch's loss, and keeps its log-probabilities from one pass to the next.

    Each tensor has a value for each sampled token, followed by padding on a device that needs it.
    """

    def __init__(self, batch: MicroBatch, config: UpdateConfig, device: torch.device) -> None:
        self.batch, self.config, self.algorithm, self.device = batch, config, config.algorithm, device
        self.groups, self.num_examples = batch.groups, len(batch.examples)
        rows = [
            (advantage, example.weight, logprob, index, example.is_hint)
            for index, example in enumerate(batch.examples)
            for advantage, logprob in zip(example.advantages, example.rollout.completion.logprobs, strict=True)
        ]
        rows += [(0, 0, 0, self.num_examples, False)] * (device_profile(device).padded_size(len(rows)) - len(rows))
        columns = torch.tensor(rows).to(device).T
        self.advantages, self.weights, self.sampler_logprobs, self.example_indices = columns[:4]
        self.is_hint = columns[4].bool()
        self.logprobs = torch.zeros_like(self.weights)
        self.ref_logprobs = torch.zeros_like(self.weights)
        # These are the trainer's own values before any update, not the sampler's, so the first ratio is exactly 1.
        self.old_logprobs: Tensor | None = None
        # These equal `old_logprobs`, except that for GSPO they give each token the ratio of its whole completion.
        self._old_for_ratios: Tensor | None = None

    def split(self, max_tokens: int) -> list["MicroBatchLoss"]:
        """Return this loss as parts, made by halving the batch until each has at most `max_tokens` or one example.

        The parts keep the old and the reference log-probabilities that have been computed so far.
        """
        if self.num_examples == 1 or self.batch.tokens <= max_tokens:
            return [self]
        halves, start = [MicroBatchLoss(half, self.config, self.device) for half in self.batch.halves()], 0
        for half in halves:
            size = sum(len(example.advantages) for example in half.batch.examples)
            half.ref_logprobs[:size] = self.ref_logprobs[start : start + size]
            if self.old_logprobs is not None:
                half.old_logprobs = torch.zeros_like(half.weights)
                half.old_logprobs[:size] = self.old_logprobs[start : start + size]
            start += size
        return [part for half in halves for part in half.split(max_tokens)]

    def __call__(self, model: PreTrainedModel, capabilities: Capabilities, scale: float = 1.0) -> Tensor:
        """Run the forward pass, and return the loss times `scale`."""

        # The output layer's gradient is computed along with the loss, so the scale has to be applied in there.
        def scaled_loss(logprobs: Tensor, tokens: slice) -> Tensor:
            return self._loss_of_tokens(logprobs, tokens) * scale

        self._old_for_ratios = self.old_logprobs
        is_by_sequence = self.old_logprobs is not None and self.algorithm.importance_sampling_level == "sequence"
        preview = self._use_sequence_ratios if is_by_sequence else None
        return completion_loss(model, capabilities, self.groups, self.config.temperature, scaled_loss, preview)

    def finish_pass(self) -> dict[str, float]:
        """Return this pass's loss and its other metrics, such as the KL divergence, each summed over the tokens.

        If `old_logprobs` is not set yet, this pass's log-probabilities become it.
        """
        if self.old_logprobs is None or self._old_for_ratios is None:
            self.old_logprobs = self._old_for_ratios = self.logprobs.clone()
        ratios, (low, high) = losses.ratio(self.logprobs, self._old_for_ratios), self.algorithm.ratio_bounds
        is_token = self.example_indices < self.num_examples
        is_sampled = is_token & ~self.sampler_logprobs.isnan()
        is_clipped = torch.where(self.advantages > 0, ratios > high, (ratios < low) & (self.advantages < 0))
        sums = {
            "loss": self._loss_of_tokens(self.logprobs.clone(), slice(None)),
            "logprob_gap": torch.where(is_sampled, (self.old_logprobs - self.sampler_logprobs).abs(), 0).sum(),
            "sampled": is_sampled.sum(),
            "kl": (losses.kl_divergence(self.old_logprobs, self.ref_logprobs) * is_token).sum(),
            "clip_ratio": (is_clipped & ~self.is_hint).sum(),
        }
        if bounds := self.config.stale_ratio_bounds:
            sums["masked"] = (is_token & (self._staleness_weights(self.old_logprobs, slice(None), bounds) == 0)).sum()
        # Stacking them makes the host wait for the device only once.
        return dict(zip(sums, torch.stack([value.float() for value in sums.values()]).tolist(), strict=True))

    def _use_sequence_ratios(self, logprobs: Tensor) -> None:
        """Make every token's probability ratio that of its whole completion, as GSPO does."""
        assert self.old_logprobs is not None
        indices, count = self.example_indices.long(), self.num_examples + 1  # The padding counts as one more.
        self._old_for_ratios = losses.old_for_sequence_ratios(logprobs, self.old_logprobs, indices, count)

    def _loss_of_tokens(self, logprobs: Tensor, tokens: slice) -> Tensor:
        """Return the weighted sum of the losses of a slice of tokens, and store their `logprobs` in `self.logprobs`."""
        current = self.logprobs[tokens] = logprobs.detach()
        old = current if self.old_logprobs is None else self.old_logprobs[tokens]
        old_for_ratios = current if self._old_for_ratios is None else self._old_for_ratios[tokens]
        importance_weights: Tensor | float = 1.0
        if (cap := self.config.importance_weight_cap) and not self.config.stale_ratio_bounds:
            importance_weights = losses.ratio(old, self.sampler_logprobs[tokens]).clamp(max=cap).nan_to_num(nan=1.0)
        advantages, ref_logprobs = self.advantages[tokens], self.ref_logprobs[tokens]
        loss = token_losses(self.algorithm, logprobs, advantages, old_for_ratios, ref_logprobs, importance_weights)
        if bounds := self.config.stale_ratio_bounds:
            loss = loss * self._staleness_weights(old, tokens, bounds)
        if self.config.hint_weight:
            loss = torch.where(self.is_hint[tokens], -logprobs, loss)
        return (loss * self.weights[tokens]).sum()

    def _staleness_weights(self, old_logprobs: Tensor, tokens: slice, bounds: tuple[float, float]) -> Tensor:
        """Return each token's importance weight, which is the trainer's probability of it over the sampler's.

        The weight is 0 if that ratio is outside `bounds`, and is at most `importance_weight_cap`. `old_logprobs` are
        the trainer's, for the slice `tokens` only.
        """
        low, high = bounds
        # A reused success has no log-probabilities from a sampler.
        ratios = (old_logprobs - self.sampler_logprobs[tokens]).nan_to_num(nan=0.0).exp()
        return ratios.clamp(max=self.config.importance_weight_cap or high).where((low <= ratios) & (ratios <= high), 0)
