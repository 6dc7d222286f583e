"""The comparisons. In bfloat16 a limit rises with what rounding alone does to this very model, but only so far."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor

from aapo.checking.plain import Plain, compute_plainly, logprobs_of, own_gap, relative_error
from aapo.config.base import ModelSettings
from aapo.config.builders import model_source
from aapo.models.loading.architecture import matched_names
from aapo.models.probe.layer_kernels import without_layer_kernels
from aapo.models.skeleton import free_weights
from aapo.policy.weights import Policy
from aapo.rollouts.types import TrainingExample
from aapo.runs.folder import RunFolder
from aapo.training.optimiser import Optimiser

_MOST_COMPARED = 300_000_000  # weights whose plain gradient is held
_IN_FLOAT32 = 0.005
_GAP_RANGE, _GRADIENT_RANGE = (0.03, 0.08), (0.05, 0.35)  # of the limits in bfloat16: nats a token; share of the norm


@dataclass(frozen=True)
class Finding:
    name: str
    value: float
    limit: float
    words: str

    @property
    def agrees(self) -> bool:
        return self.value <= self.limit  # so NaN does not

    def __str__(self) -> str:
        return f"{'agree' if self.agrees else 'DIFFER'} ({self.value:.2g} {self.words}; the limit is {self.limit:.2g})"


class Comparisons:
    """Made after an update on `examples` that left the weights as they were. All ranks take part."""

    def __init__(
        self, policy: Policy, examples: Sequence[TrainingExample], temperature: float, loss_scale: float
    ) -> None:
        self.policy, self.examples, self.temperature, self.loss_scale = policy, examples, temperature, loss_scale
        self.names = _spread(policy)
        weights = policy.weights()
        self.gap_limit = _IN_FLOAT32
        self.rounded: Plain | None = None
        self.exact = policy.ranks.each(lambda: self._compute_plainly(weights))

    @property
    def rounding(self) -> float | None:
        """How far bfloat16 alone takes the model's own gradient from that in float32."""
        return relative_error(self.rounded.gradient, self.exact.gradient) if self.rounded else None

    def sampler(self, gap: float) -> Finding:
        return Finding("Sampler and trainer", gap, self.gap_limit, "nats a token")

    def gradient(self, optimiser: Optimiser) -> Finding:
        """Without momentum, AdamW's first moment is the last gradient."""
        moments = optimiser.tensors()
        ours = {name: self.policy.whole(moments[f"exp_avg/{name}"]).cpu() for name in self.names}
        words = f"of the norm, over {len(ours)} of {len(self.policy.masters)} tensors"
        error = min(relative_error(ours, plain.gradient) for plain in (self.exact, self.rounded) if plain)
        limit = _IN_FLOAT32 if self.rounding is None else _within(_GRADIENT_RANGE, 2 * self.rounding)
        return Finding("Fast and plain gradient", error, limit, words)

    def export(self, folder: RunFolder, trust_remote_code: bool) -> list[Finding]:
        """As a user would load it, in float32 on the CPU of the first rank."""
        policy, ranks = self.policy, self.policy.ranks
        settings = ModelSettings(model=str(folder.final), device="cpu", trust_remote_code=trust_remote_code)
        model: Any = ranks.each(lambda: model_source(settings).load(torch.float32) if ranks.is_first else None)
        first = self.examples[0]

        @torch.no_grad()
        def gap() -> float:
            for weight in model.parameters() if not policy.adapter else ():
                weight.copy_(weight.to(policy.dtype))  # as the trained model's compute copy was made
            with without_layer_kernels(model):
                return _gap(
                    logprobs_of(model, first, self.temperature), self.exact.logprobs[: len(first.completion_ids)]
                )

        # Merged weights cannot be rounded as the base and the adapter were.
        rounding = _gap(self.rounded.logprobs, self.exact.logprobs) if self.rounded and policy.adapter else 0
        # A merged adapter has no trained tensor to compare, so there the adapter's own file is read.
        stored = ranks.each(lambda: _stored_weights(model, folder, policy) if ranks.is_first else {})
        differing = 0
        for name, master in policy.masters.items():
            trained = policy.whole(master).cpu()
            differing += name not in stored or not torch.equal(stored[name], trained)
        return [
            Finding(
                "Exported and trained weights",
                ranks.on_first(lambda: differing),
                0,
                f"of {len(policy.masters)} tensors differ",
            ),
            Finding("Exported and trained model", ranks.on_first(gap), max(_IN_FLOAT32, 2 * rounding), "nats a token"),
        ]

    def _compute_plainly(self, weights: dict[str, Tensor]) -> Plain:
        model = self.policy.skeleton.build(weights.items())
        capabilities = self.policy.skeleton.capabilities
        if self.policy.dtype != torch.float32:
            self.rounded = compute_plainly(
                model,
                capabilities,
                self.examples,
                self.temperature,
                self.names,
                is_widened=False,
                scale=self.loss_scale,
            )
            gaps = [
                own_gap(model, one, self.temperature)
                for one in self.examples[:2]
                if capabilities.is_fast or capabilities.has_cache
            ]
            self.gap_limit = _within(_GAP_RANGE, 2 * fmean(gaps or [0]))
        exact = compute_plainly(
            model, capabilities, self.examples, self.temperature, self.names, is_widened=True, scale=self.loss_scale
        )
        free_weights(model)
        return exact


def _within(bounds: tuple[float, float], value: float) -> float:
    return min(max(bounds[0], value), bounds[1])


def _stored_weights(model: torch.nn.Module, folder: RunFolder, policy: Policy) -> dict[str, Tensor]:
    if policy.adapter:
        saved = load_file(folder.adapter / "adapter_model.safetensors")
        names = {name: f"base_model.model.{name.replace('.default', '')}" for name in policy.masters}
        return {name: saved[stored] for name, stored in names.items() if stored in saved}
    weights = dict(model.named_parameters())
    return {name: weights[match] for name, match in matched_names(policy.masters, weights).items()}


def _spread(policy: Policy) -> list[str]:
    """Every trained tensor of a small model; of a large one, some from each depth."""
    names, sizes = list(policy.masters), [master.numel() for master in policy.masters.values()]
    step = -(-sum(sizes) // _MOST_COMPARED)
    fitting = [name for name, size in zip(names, sizes, strict=True) if step == 1 or size <= _MOST_COMPARED // 2]
    # A step that is a multiple of a layer's count of tensors would meet the same one in each.
    return [name for index, name in enumerate(fitting) if index * 0.618034 % 1 * step < 1]


def _gap(ours: Tensor, theirs: Tensor) -> float:
    return (ours - theirs).abs().mean().item()
