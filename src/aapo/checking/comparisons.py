"""Comparing the sampler, the update's gradient and the exported model with the baseline.

In 16 bits, each limit rises with the error that rounding alone causes in this very model, but only up to a cap.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from statistics import fmean

import torch
from safetensors.torch import load_file
from torch import Tensor
from transformers import PreTrainedModel

from aapo.checking.baseline import (
    Baseline,
    compute_baseline,
    decoding_gap,
    forward_logprobs,
    mean_absolute_error,
    relative_error,
)
from aapo.config.base import ModelSettings
from aapo.config.builders import find_model_source
from aapo.models.loading.architecture import match_weight_names
from aapo.models.probe.layer_kernels import without_layer_kernels
from aapo.models.skeleton import destroy_model
from aapo.policy.policy import Policy
from aapo.rollouts.types import TrainingExample
from aapo.runs.folder import RunFolder
from aapo.training.optimiser import Optimiser

_MAX_COMPARED_WEIGHTS = 300_000_000  # The baseline's gradient is held in memory for about this many.
_FLOAT32_LIMIT = 0.005
# These are the lowest and highest limits in 16 bits.
_GAP_LIMITS = (0.03, 0.08)  # These are in nats per token.
_GRADIENT_LIMITS = (0.05, 0.35)  # These are shares of the gradient's norm.


@dataclass(frozen=True)
class Finding:
    """The result of one comparison: an error, and the limit that it must not exceed."""

    name: str
    error: float
    limit: float
    unit: str

    @property
    def agrees(self) -> bool:
        """Whether the error is within the limit."""
        return self.error <= self.limit  # A NaN fails this, as it should.

    def __str__(self) -> str:
        return f"{'agree' if self.agrees else 'DIFFER'} ({self.error:.2g} {self.unit}; the limit is {self.limit:.2g})"


class BaselineComparison:
    """Computes the baseline for a step's examples, and compares that step's results with it.

    Create it after an update on `examples` that left the weights unchanged. All ranks must call each method together.
    """

    def __init__(
        self, policy: Policy, examples: Sequence[TrainingExample], temperature: float, loss_scale: float
    ) -> None:
        self.policy, self.examples, self.temperature, self.loss_scale = policy, examples, temperature, loss_scale
        self.weight_names = _choose_weights_to_compare(policy)
        weights = policy.weights()
        # `exact` is computed in float32. `rounded` is computed in the policy's dtype, and is None if that is float32.
        self.exact, self.rounded, self.gap_limit = policy.ranks.run_on_each(lambda: self._compute_baselines(weights))

    @property
    def rounding_error(self) -> float | None:
        """The relative error that 16-bit rounding alone causes in the model's own gradient, or None in float32."""
        return relative_error(self.rounded.gradient, self.exact.gradient) if self.rounded else None

    def compare_sampler(self, logprob_gap: float) -> Finding:
        """Return a finding on the measured gap between the sampler's and the trainer's log-probabilities."""
        return Finding("Sampler and trainer", logprob_gap, self.gap_limit, "nats per token")

    def compare_gradient(self, optimiser: Optimiser) -> Finding:
        """Compare the last update's gradient with the float32 and any 16-bit baseline, and report the lower error.

        The gradient is read from the optimiser's state, so `adam_beta1` must be 0 and gradient clipping must be off.
        """
        moments = optimiser.tensors()  # Without momentum, AdamW's first moment is the last gradient.
        gradient = {name: self.policy.unshard(moments[f"exp_avg/{name}"]).cpu() for name in self.weight_names}
        error = min(relative_error(gradient, baseline.gradient) for baseline in (self.exact, self.rounded) if baseline)
        rounding_error = self.rounding_error
        limit = _FLOAT32_LIMIT if rounding_error is None else _clamp(2 * rounding_error, *_GRADIENT_LIMITS)
        unit = f"of the norm, over {len(gradient)} of {len(self.policy.masters)} tensors"
        return Finding("Fast and plain gradient", error, limit, unit)

    def compare_export(self, folder: RunFolder, trust_remote_code: bool) -> list[Finding]:
        """Load the exported model as a user would, in float32 on the first rank's CPU. Compare weights and outputs."""
        ranks = self.policy.ranks
        settings = ModelSettings(model=str(folder.final), device="cpu", trust_remote_code=trust_remote_code)
        model = ranks.run_on_each(lambda: find_model_source(settings).load(torch.float32) if ranks.is_first else None)
        # The weights come first, because comparing the outputs rounds them.
        return [self._compare_exported_weights(model, folder), self._compare_exported_outputs(model)]

    def _compare_exported_weights(self, model: PreTrainedModel, folder: RunFolder) -> Finding:
        """Count the trained tensors that the export lacks, or holds with any difference."""
        policy, ranks = self.policy, self.policy.ranks
        exported = ranks.run_on_each(lambda: _exported_weights(model, folder, policy) if ranks.is_first else {})
        differing = 0
        for name, master in policy.masters.items():
            trained = policy.unshard(master).cpu()
            if name not in exported or not torch.equal(exported[name], trained):
                differing += 1
        unit = f"of {len(policy.masters)} tensors differ"
        return Finding("Exported and trained weights", ranks.run_on_first(lambda: differing), 0, unit)

    def _compare_exported_outputs(self, model: PreTrainedModel) -> Finding:
        """Compare the exported model's log-probabilities for the first example with the float32 baseline's.

        Unless an adapter was trained, this rounds the weights of `model` in place to the policy's dtype.
        """
        policy, example = self.policy, self.examples[0]

        @torch.no_grad()
        def measure_gap() -> float:
            if not policy.peft_model:  # Round the weights as the trained model's compute copy was rounded.
                for weight in model.parameters():
                    weight.copy_(weight.to(policy.dtype))
            with without_layer_kernels(model):
                logprobs = forward_logprobs(model, example, self.temperature)
            return mean_absolute_error(logprobs, self.exact.logprobs[: len(example.completion_ids)])

        limit = _FLOAT32_LIMIT
        if self.rounded and policy.peft_model:  # Merged weights cannot be rounded as the base and the adapter were.
            limit = max(limit, 2 * mean_absolute_error(self.rounded.logprobs, self.exact.logprobs))
        return Finding("Exported and trained model", policy.ranks.run_on_first(measure_gap), limit, "nats per token")

    def _compute_baselines(self, weights: dict[str, Tensor]) -> tuple[Baseline, Baseline | None, float]:
        """Return the float32 baseline, the 16-bit one or None, and the limit on the sampler's log-probability gap.

        They are computed on a temporary model that is built from `weights`, the policy's weights by name.
        """
        model = self.policy.skeleton.build(weights.items())
        capabilities = self.policy.skeleton.capabilities
        compute = partial(
            compute_baseline, model, capabilities, self.examples, self.temperature, self.weight_names, self.loss_scale
        )
        rounded, gap_limit = None, _FLOAT32_LIMIT
        if self.policy.dtype != torch.float32:
            rounded = compute(use_float32=False)
            own_gap = 0.0
            if capabilities.uses_packing or capabilities.has_cache:
                own_gap = fmean([decoding_gap(model, example, self.temperature) for example in self.examples[:2]])
            gap_limit = _clamp(2 * own_gap, *_GAP_LIMITS)
        exact = compute(use_float32=True)
        destroy_model(model)
        return exact, rounded, gap_limit


def _clamp(value: float, low: float, high: float) -> float:
    return min(max(low, value), high)


def _exported_weights(model: PreTrainedModel, folder: RunFolder, policy: Policy) -> dict[str, Tensor]:
    """Return each trained tensor that the export has, under the name that it has in the policy."""
    if policy.peft_model:  # The merged model has no trained tensor to compare, so the adapter's own file is read.
        saved = load_file(folder.adapter / "adapter_model.safetensors")
        saved_names = {name: f"base_model.model.{name.replace('.default', '')}" for name in policy.masters}
        return {name: saved[saved_name] for name, saved_name in saved_names.items() if saved_name in saved}
    weights = dict(model.named_parameters())
    return {name: weights[match] for name, match in match_weight_names(policy.masters, weights).items()}


def _choose_weights_to_compare(policy: Policy) -> list[str]:
    """Return the names of all trained tensors of a small model, or of a selection from every depth of a large one."""
    sizes = {name: master.numel() for name, master in policy.masters.items()}
    one_in = math.ceil(sum(sizes.values()) / _MAX_COMPARED_WEIGHTS)
    if one_in == 1:
        return list(sizes)
    candidates = [name for name, size in sizes.items() if size <= _MAX_COMPARED_WEIGHTS // 2]
    # A fixed stride could meet the same tensor in every layer. Multiples of the golden ratio have no period.
    return [name for index, name in enumerate(candidates) if (index * 0.618034 % 1) * one_in < 1]
