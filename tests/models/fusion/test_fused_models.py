"""Tests of whole models whose layers use the CPU's fused kernels."""

import pickle
import shutil
import sys

import pytest
import torch
from support import runs, tiny

from aapo.models.fusion import rotary
from aapo.models.probe.fast_path import enable_fast_paths, original_attention

pytestmark = pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs Linux and gcc")


def test_a_fused_model_can_be_pickled_and_hooked(model_folder):
    model = tiny.load_plainly(model_folder())
    capabilities = enable_fast_paths(model)
    copy = pickle.loads(pickle.dumps(model))
    tokens = torch.arange(6, 12)[None]
    seen = []
    copy.model.layers[0].mlp.act_fn.register_forward_hook(lambda *_: seen.append(1))
    with original_attention(copy, capabilities):
        torch.testing.assert_close(copy(tokens).logits, tiny.load_plainly(model_folder())(tokens).logits)
    assert seen


def test_a_llama_uses_every_fused_kernel_unless_one_fails_its_self_test(model_folder, monkeypatch, capsys):
    def unused_paths():
        capabilities = enable_fast_paths(tiny.load_plainly(model_folder()))
        return {result.fast_path for result in capabilities.self_tests if not result}

    assert unused_paths() == {"flash-attention"}
    monkeypatch.setattr(rotary, "apply_rotary", lambda states, *_: states * 1)
    assert unused_paths() == {"flash-attention", "fused-rotation"}
    assert "Rotary positions are not fused" in capsys.readouterr().err


def test_a_run_without_a_compiler_has_the_same_gradient(train, monkeypatch, capsys):
    fused = train("fused")
    monkeypatch.setenv("PATH", "")
    runs.assert_same_gradient(runs.first_gradient(fused), runs.first_gradient(train("plain")))
    assert "slower" not in capsys.readouterr().err
