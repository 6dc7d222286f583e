"""What we say of the machine: its GPU, its network, its disk and its memory."""

import socket
import sys
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from support import runs, tiny

import aapo
from aapo.config.builders import model_source, tuning_config
from aapo.config.training import TrainSettings
from aapo.devices import selection, unused_gpu
from aapo.planning.footprint import estimate_disk, estimate_host_memory
from aapo.planning.memory import Hardware, MemoryModel, Sizes
from aapo.planning.plan import make_plan
from aapo.policy.memory_strategy import MemoryStrategy
from aapo.policy.trainable import load_for_training
from aapo.training import run
from aapo.utils.failures import explained_failures

A_GPU = "GPU 0: NVIDIA H100 (UUID: GPU-0)"


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """A Linux machine where torch finds no GPU."""

    def make(smi=None, build=None, complaint=None, card=False, visible=None):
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
        monkeypatch.setattr(
            torch.cuda, "is_available", lambda: bool(complaint and warnings.warn(complaint, stacklevel=1))
        )
        selection.notice_once.cache_clear()

    return make


@pytest.mark.parametrize(
    ("state", "advice"),
    [
        ({"smi": A_GPU}, "built without CUDA.*install a CUDA build"),
        ({"smi": A_GPU, "build": "13.0"}, "built for CUDA 13.0.*update the driver"),
        ({"build": "13.0", "complaint": "CUDA initialization: The NVIDIA driver is too old"}, "too old.*update"),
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


def test_an_intel_python_on_apple_silicon_is_named(machine, monkeypatch, capsys):
    machine()
    monkeypatch.setattr(unused_gpu.sys, "platform", "darwin")
    monkeypatch.setattr(unused_gpu.platform, "machine", lambda: "x86_64")
    monkeypatch.setattr(unused_gpu, "_output_of", lambda *_: "1")
    selection.choose_device("auto")
    assert "Install an arm64 Python" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (dist.DistNetworkError("failed to recv, got 0 bytes"), "^The network.*got 0 bytes"),
        (RuntimeError("Gloo connectFullMesh failed with timed out connecting"), "^The network.*GLOO_SOCKET_IFNAME"),
        (
            dist.DistBackendError("NCCL error in: x.cpp\nLast error:\nconnect: No route to host"),
            "^The network.*No capabilities",
        ),
        (
            dist.DistBackendError("NCCL error in: x.cpp, invalid usage\nLast error:\nDuplicate GPU"),
            "^The ranks.*Duplicate",
        ),
        (RuntimeError("[gloo/transport/tcp/pair.cc] Connection closed by peer"), "^Another rank died, or the network"),
        (
            RuntimeError("[gloo/transport/tcp/unbound_buffer.cc] Timed out waiting 8000ms"),
            "^Another rank did not answer",
        ),
        (socket.gaierror(-2, "Name or service not known"), "^A connection failed"),
        (RuntimeError("CUDA error: no kernel image is available for execution on the device"), "no code for this GPU"),
    ],
)
def test_a_failure_is_reported_as_what_it_is(error, message):
    with pytest.raises(aapo.AapoError, match=message), explained_failures():
        raise error


@pytest.mark.parametrize("changes", [{}, {"reference_update_steps": 1}], ids=["plain", "moving reference"])
def test_the_disk_estimate_is_what_a_run_writes(changes, small, train, model_folder):
    changes = {"model": str(model_folder(hidden_size=128)), "max_steps": 3, "save_steps": 1, **changes}
    disk = estimate_disk(
        tiny.load_plainly(changes["model"]), TrainSettings.checked({**small, **changes}).select(Sizes), 3
    )
    written = sum(path.stat().st_size for path in train(**changes).glob("checkpoints/step-000003/*"))
    assert (disk.checkpoint, disk.saves, disk.peak) == pytest.approx((written, 3, 3 * written), rel=0.01)


def test_host_memory_does_not_grow_with_the_ranks_that_share_the_files(small):
    model = tiny.load_plainly(small["model"])
    settings = TrainSettings.checked({**small, "fsdp": True, "dtype": "bfloat16"})
    two, eight = (estimate_host_memory(model, settings.select(Sizes), ranks, ranks, torch.bfloat16) for ranks in (2, 8))
    assert two == eight == (12 + 2) * model.num_parameters()  # a checkpoint on its way out, and one reference
    assert estimate_host_memory(model, settings.select(Sizes), 8, 8, None) == (12 + 8 * 2) * model.num_parameters()


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's memory map")
@pytest.mark.parametrize("stored", [torch.bfloat16, torch.float32])
def test_ranks_start_from_the_mapped_files_wherever_that_loses_nothing(stored, small, tmp_path):
    folder = tiny.make_model(tmp_path / "model")
    tiny.load_plainly(folder).to(stored).save_pretrained(folder)
    settings = TrainSettings.checked({**small, "model": folder, "dtype": "bfloat16"})
    model, *_ = load_for_training(model_source(settings), tuning_config(settings))
    maps = [line.split()[0] for line in Path("/proc/self/maps").read_text().splitlines() if str(folder) in line]
    spans = [range(*(int(end, 16) for end in span.split("-"))) for span in maps]
    for weight in model.parameters():
        assert weight.dtype == stored and any(weight.data_ptr() in span for span in spans)


def test_the_memory_estimate_counts_four_bit_weights_as_they_are_held(small, model_folder):
    changes = {"model": model_folder(hidden_size=128), "lora_r": 1, "load_in_4bit": True, "dtype": "float32"}
    plan = make_plan(TrainSettings.checked({**small, **changes}))
    weights = list(load_for_training(plan.source, tuning_config(plan.settings))[0].parameters())
    held = sum(weight.nbytes * (3 if weight.requires_grad else 1) for weight in weights)
    estimator = MemoryModel(plan.outline(), plan.settings.select(Sizes), Hardware("cpu", 1e9, 1e9), prompt_tokens=1)
    assert estimator.estimate(MemoryStrategy()).state == pytest.approx(held, rel=0.03)


def test_the_dry_run_shows_disk_and_host_memory(command, small, tmp_path):
    plan = command("train", runs.write_recipe(tmp_path / "r.yaml", small), "--dry-run", "--max-steps", "120")[1]
    assert "GB of host memory" in plan and "3 checkpoints of 0.0, 2 kept" in plan


def test_a_disk_that_will_fill_is_announced_at_the_start(train, monkeypatch, capsys):
    monkeypatch.setattr(run, "room_on_disk", lambda _: 1000)
    train()
    assert "lower save_total_limit" in capsys.readouterr().err
