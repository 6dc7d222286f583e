"""Dropout for LoRA layers that is the same each time a step is computed."""

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from aapo.utils.storage import derive_seed


class _SeededDropout(nn.Module):
    """Dropout whose mask follows from the step's seed, so that a recomputed block and a resumed run get the same one.

    It is active whenever gradients are on, even in eval mode.
    """

    def __init__(self, probability: float, name: str) -> None:
        super().__init__()
        self.probability, self.name, self.seed = probability, name, 0

    def forward(self, inputs: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return inputs
        device = inputs.device if inputs.device.type in ("cuda", "mps") else torch.device("cpu")
        generator = torch.Generator(device).manual_seed(derive_seed(self.seed, self.name, inputs.shape))
        kept = torch.rand(inputs.shape, generator=generator, device=device) >= self.probability
        return inputs * kept.to(inputs.device) / (1 - self.probability)


def seed_lora_dropout(model: PreTrainedModel, seed: int) -> None:
    """Set the seed from which the dropout of `add_lora_dropout` derives its masks. Call this before each step."""
    for module in model.modules():
        if isinstance(module, _SeededDropout):
            module.seed = seed


def add_lora_dropout(model: PreTrainedModel, probability: float) -> None:
    """Replace the dropout of every LoRA layer by one whose masks follow from the seed given to `seed_lora_dropout`.

    It is active whenever gradients are on, even in eval mode.
    """
    for name, module in list(model.named_modules()):
        if isinstance(getattr(module, "lora_dropout", None), nn.ModuleDict):
            module.lora_dropout["default"] = _SeededDropout(probability, name)
