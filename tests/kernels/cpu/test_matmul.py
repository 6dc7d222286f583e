"""Tests of sampling's C kernel for matrix products against products in float64."""

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from support import tiny
from support.sampling import RANDOM, REQUESTS, sampler_of

from aapo.kernels.cpu.matmul import PANEL_WIDTH, PackedLinear, check_matmul_kernel
from aapo.kernels.self_test import NotApplicable
from aapo.sampling.native.prepack import prepack
from aapo.sampling.types import sample

pytestmark = pytest.mark.hardware


@pytest.fixture(scope="module", autouse=True)
def _skip_unless_the_kernel_applies():
    try:
        check_matmul_kernel(torch.bfloat16)
    except NotApplicable as reason:
        pytest.skip(str(reason))


def assert_exact_up_to_rounding(actual, inputs, weight, bias):
    exact = torch.nn.functional.linear(inputs.double(), weight.double(), None if bias is None else bias.double())
    torch.testing.assert_close(actual.double(), exact, rtol=2**-8, atol=1e-4)


@pytest.mark.parametrize("has_bias", [False, True])
@example(rows=0, panels=1, pairs=1)
@given(rows=st.integers(1, 70), panels=st.integers(1, 5), pairs=st.integers(1, 90))
def test_a_product_is_the_exact_one_rounded(has_bias, rows, panels, pairs):
    torch.manual_seed(rows)
    inputs = torch.randn(1, rows, 2 * pairs + 3).bfloat16()[..., 3:]
    weight, bias = (
        torch.randn(2 * pairs, panels * PANEL_WIDTH).bfloat16().T,
        torch.randn(panels * PANEL_WIDTH).bfloat16(),
    )
    packed = PackedLinear(weight, bias if has_bias else None)
    assert_exact_up_to_rounding(packed(inputs), inputs, weight, bias if has_bias else None)
    assert torch.equal(packed.unpack_weight(), weight)


def test_a_rows_result_does_not_depend_on_the_number_of_rows():
    torch.manual_seed(0)
    packed, inputs = PackedLinear(torch.randn(96, 200).bfloat16(), None), torch.randn(30, 200).bfloat16()
    assert all(torch.equal(packed(inputs[:rows]), packed(inputs)[:rows]) for rows in range(1, 30))


@pytest.mark.parametrize(("inputs", "outputs", "offset"), [(33, 64, 0), (32, 65, 0), (32, 64, 1), (32, 64, 2)])
@torch.no_grad()
def test_a_layer_of_any_shape_and_alignment_can_be_prepacked(inputs, outputs, offset):
    torch.manual_seed(0)
    layer, rows = torch.nn.Linear(inputs, outputs, dtype=torch.bfloat16), torch.randn(5, inputs).bfloat16()
    layer.weight.data = torch.randn(offset + outputs * inputs).bfloat16()[offset:].view(outputs, inputs)
    model = torch.nn.Sequential(layer)
    prepack(model, use_c_kernel=True)
    assert_exact_up_to_rounding(model(rows), rows, layer.weight, layer.bias)


@pytest.mark.parametrize("without", ["", "products"])
@pytest.mark.parametrize("kind", ["qwen2", "qwen3"])
@torch.no_grad()
def test_samples_have_the_plain_models_probabilities(kind, without, model_folder, monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", without)
    folder = model_folder(kind, hidden_size=64)
    sampler, plain = sampler_of(folder, dtype="bfloat16"), tiny.load_plainly(folder)
    assert {result.fast_path for result in sampler.self_tests if not result} == set(without.split())
    for request, group in zip(REQUESTS, sample(sampler, REQUESTS, RANDOM), strict=True):
        for completion in group:
            logits = plain(torch.tensor([[*request.prompt, *completion.ids[:-1]]])).logits[0, -len(completion.ids) :]
            expected = logits.log_softmax(-1)[range(len(completion.ids)), completion.ids]
            assert (torch.tensor(completion.logprobs) - expected).abs().mean() < 0.05
