import pytest
import torch
from support import shapes
from transformers import AutoModelForCausalLM

from aapo.config.training import TrainSettings
from aapo.planning.memory import Hardware, MemoryConfig, MemoryEstimator
from aapo.policy.memory_strategy import MemoryStrategy


def test_the_estimate_for_a_hybrid_is_near_what_autograd_keeps(small):
    shape = shapes._hybrid(256, 896, 4, 2, 1, 272, head=256, linear_heads=4, linear_head=128)
    model, kept = AutoModelForCausalLM.from_config(shapes.config_of(shape)), {}

    def keep(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    def measured(tokens):
        kept.clear()
        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            output = model(torch.ones(1, tokens, dtype=torch.long), use_cache=False)
        assert output.logits.requires_grad
        return sum(kept.values())

    def estimated(tokens):
        sizes = TrainSettings.from_dict({**small, "dtype": "float32", "max_completion_length": 64}).select(MemoryConfig)
        estimator = MemoryEstimator(model, sizes, Hardware("cuda", 24e9, 64e9), prompt_tokens=1)
        return estimator.estimate(MemoryStrategy(tokens, False, False, False)).update

    assert estimated(256) - estimated(128) == pytest.approx(measured(256) - measured(128), rel=0.25)
