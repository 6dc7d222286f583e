"""Measure the memory that load_in_4bit saves on SmolLM2-135M, for the trainer and its sampler together."""

import torch
from tabulate import tabulate

from aapo.config.builders import find_model_source, policy_config
from aapo.config.recipes import merge_recipe
from aapo.config.training import TrainSettings
from aapo.distributed.ranks import Ranks
from aapo.policy.policy import ReplicatedPolicy


def megabytes(weights: list[torch.Tensor]) -> float:
    """Return the size of the weights and of any 4-bit scales, counting each storage only once."""
    states = [weight.quant_state for weight in weights if hasattr(weight, "quant_state")]
    scales = [scale for state in states for part in (state, state.state2) for scale in (part.absmax, part.code)]
    storages = [tensor.untyped_storage() for tensor in weights + scales]
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values()) / 1e6


rows = []
for dtype in ("float32", "bfloat16"):
    for four_bit in (False, True):
        changes = {"lora_r": 16, "dtype": dtype, "load_in_4bit": four_bit}
        settings = TrainSettings.from_dict(merge_recipe("quickstart", changes))
        policy = ReplicatedPolicy(find_model_source(settings), policy_config(settings), Ranks())
        models = [policy.model, policy.skeleton.build(policy.weights().items())]
        named = [(name, weight) for model in models for name, weight in model.named_parameters()]
        layers = [weight for name, weight in named if ".base_layer." in name]
        base = [weight for name, weight in named if ".lora_" not in name]
        rows.append([f"`{dtype}`", "on" if four_bit else "off", megabytes(layers), megabytes(base)])
print(tabulate(rows, ["`dtype`", "`load_in_4bit`", "Linear layers (MB)", "Whole base (MB)"], "github", floatfmt=".0f"))
