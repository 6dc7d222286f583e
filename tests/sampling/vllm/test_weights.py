"""The form in which weights are handed to vLLM. It needs no vLLM."""

import pytest
import torch
from safetensors.torch import load_file
from support import tiny

from aapo.sampling.vllm.weights import to_checkpoint_format


@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        ("llama", {"num_hidden_layers": 12}),
        ("gpt_neox", {}),
        ("mixtral", {"num_local_experts": 2}),
        # This family also saves a buffer.
        ("glm4_moe", {"n_routed_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 8}),
    ],
)
def test_weights_are_handed_over_as_the_models_files_hold_them(kind, shape, model_folder):
    folder = model_folder(kind, **shape)
    handed = dict(to_checkpoint_format(tiny.load_plainly(folder)))
    torch.testing.assert_close(handed, load_file(folder / "model.safetensors"), rtol=0, atol=0)
