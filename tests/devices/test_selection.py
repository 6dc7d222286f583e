"""Tests of choosing a device, and of the advice given when torch cannot use a GPU."""

import warnings

import pytest
import torch

import aapo
from aapo.devices import selection, unused_gpu

A_GPU = "GPU 0: NVIDIA H100 (UUID: GPU-0)"


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Return a function that fakes a Linux machine on which torch finds no GPU."""

    def make(smi=None, build=None, warning=None, card=False, visible=None):
        if smi:
            (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{smi}'\n")
            (tmp_path / "nvidia-smi").chmod(0o755)
        (tmp_path / "pci/slot").mkdir(parents=True)
        (tmp_path / "pci/slot/vendor").write_text("0x10de\n" if card else "0x8086\n")
        (tmp_path / "pci/slot/class").write_text("0x030200\n")
        monkeypatch.setenv("PATH", str(tmp_path))
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        if visible is not None:
            monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
        monkeypatch.setattr(unused_gpu.sys, "platform", "linux")
        monkeypatch.setattr(unused_gpu, "_PCI_DEVICES", tmp_path / "pci")
        monkeypatch.setattr(torch.version, "cuda", build)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: bool(warning and warnings.warn(warning, stacklevel=1)))
        selection.notice_once.cache_clear()

    return make


@pytest.mark.parametrize(
    ("state", "advice"),
    [
        ({"smi": A_GPU}, "built without CUDA.*install a CUDA build"),
        ({"smi": A_GPU, "build": "13.0"}, "built for CUDA 13.0.*update the driver"),
        ({"build": "13.0", "warning": "CUDA initialization: The NVIDIA driver is too old"}, "too old.*update"),
        ({"smi": "Failed to initialize NVML: Driver/library version mismatch"}, "version mismatch.*reboot"),
        ({"card": True, "build": "13.0"}, "no nvidia-smi.*--gpus all"),
        ({"smi": A_GPU, "build": "13.0", "visible": ""}, "CUDA_VISIBLE_DEVICES"),
    ],
)
def test_a_gpu_that_torch_cannot_use_is_announced_once_with_the_fix(state, advice, machine, capsys):
    machine(**state)
    assert selection.choose_device("cpu").type == "cpu" and not capsys.readouterr().err
    assert {selection.choose_device("auto").type for _ in range(2)} == {"cpu"}
    (line,) = capsys.readouterr().err.splitlines()
    with pytest.raises(aapo.AapoError, match=advice) as refusal:
        selection.choose_device("cuda")
    assert "using the CPU" in line and str(refusal.value).partition("here. ")[2] in line


def test_a_machine_without_a_gpu_is_not_warned(machine, capsys):
    machine(build="13.0")
    assert selection.choose_device("auto").type == "cpu" and not capsys.readouterr().err


def test_an_intel_python_on_apple_silicon_is_reported(machine, monkeypatch, capsys):
    machine()
    monkeypatch.setattr(unused_gpu.sys, "platform", "darwin")
    monkeypatch.setattr(unused_gpu.platform, "machine", lambda: "x86_64")
    monkeypatch.setattr(unused_gpu, "_command_output", lambda *_: "1")
    selection.choose_device("auto")
    assert "Install an arm64 Python" in capsys.readouterr().err


def test_cudnns_attention_is_off_during_a_job_and_on_again_after_it(train, model_folder, problems, monkeypatch):
    seen = set()
    attend = torch.nn.functional.scaled_dot_product_attention

    def recording_attention(*args, **kwargs):
        seen.add(torch.backends.cuda.cudnn_sdp_enabled())
        return attend(*args, **kwargs)

    monkeypatch.setenv("AAPO_WITHOUT", "packing")
    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", recording_attention)
    train(gradient_checkpointing=True, max_completion_length=4)
    aapo.evaluate(model_folder(), problems, max_completion_length=2)
    assert seen == {False} and torch.backends.cuda.cudnn_sdp_enabled()
