"""Tests that the estimates of disk space and memory match what a run uses."""

import sys
from pathlib import Path

import pytest
import torch
from support import runs, tiny

from aapo.config.builders import find_model_source, policy_config
from aapo.config.training import TrainSettings
from aapo.planning.footprint import estimate_disk, estimate_host_memory
from aapo.planning.memory import Hardware, MemoryConfig, MemoryEstimator
from aapo.planning.plan import make_plan
from aapo.policy.memory_strategy import MemoryStrategy
from aapo.policy.trainable import load_for_training
from aapo.training import run


@pytest.mark.parametrize("changes", [{}, {"reference_update_steps": 1}], ids=["plain", "moving reference"])
def test_the_disk_estimate_matches_what_a_run_writes(changes, small, train, model_folder):
    changes = {
        "model": str(model_folder(hidden_size=128)),
        "max_steps": 3,
        "save_steps": 1,
        "max_completion_length": 2,
        **changes,
    }
    disk = estimate_disk(
        tiny.load_plainly(changes["model"]), TrainSettings.from_dict({**small, **changes}).select(MemoryConfig), 3
    )
    written = sum(path.stat().st_size for path in train(**changes).glob("checkpoints/step-000003/*"))
    assert (disk.checkpoint, disk.saves, disk.peak) == pytest.approx((written, 3, 3 * written), rel=0.01)


def test_host_memory_does_not_grow_with_the_ranks_that_share_the_files(small):
    model = tiny.load_plainly(small["model"])
    settings = TrainSettings.from_dict({**small, "fsdp": True, "dtype": "bfloat16"})
    two, eight = (
        estimate_host_memory(model, settings.select(MemoryConfig), ranks, ranks, torch.bfloat16) for ranks in (2, 8)
    )
    assert two == eight == (12 + 2) * model.num_parameters()  # That is a checkpoint being written, and one reference.
    assert (
        estimate_host_memory(model, settings.select(MemoryConfig), 8, 8, None) == (12 + 8 * 2) * model.num_parameters()
    )


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's memory map")
@pytest.mark.parametrize("stored", [torch.bfloat16, torch.float32])
def test_loaded_weights_stay_memory_mapped_in_their_stored_dtype(stored, small, tmp_path):
    folder = tiny.make_model(tmp_path / "model")
    tiny.load_plainly(folder).to(stored).save_pretrained(folder)
    settings = TrainSettings.from_dict({**small, "model": folder, "dtype": "bfloat16"})
    model, *_ = load_for_training(find_model_source(settings), policy_config(settings))
    maps = [line.split()[0] for line in Path("/proc/self/maps").read_text().splitlines() if str(folder) in line]
    spans = [range(*(int(end, 16) for end in span.split("-"))) for span in maps]
    for weight in model.parameters():
        assert weight.dtype == stored and any(weight.data_ptr() in span for span in spans)


def test_the_memory_estimate_counts_four_bit_weights_as_they_are_held(small, model_folder):
    changes = {"model": model_folder(hidden_size=128), "lora_r": 1, "load_in_4bit": True, "dtype": "float32"}
    plan = make_plan(TrainSettings.from_dict({**small, **changes}))
    weights = list(load_for_training(plan.source, policy_config(plan.settings))[0].parameters())
    held = sum(weight.nbytes * (3 if weight.requires_grad else 1) for weight in weights)
    estimator = MemoryEstimator(
        plan.meta_model, plan.settings.select(MemoryConfig), Hardware("cpu", 1e9, 1e9), prompt_tokens=1
    )
    assert estimator.estimate(MemoryStrategy()).state == pytest.approx(held, rel=0.03)


def test_the_dry_run_shows_disk_and_host_memory(command, small, tmp_path):
    plan = command("train", runs.write_recipe(tmp_path / "r.yaml", small), "--dry-run", "--max-steps", "120")[1]
    assert "GB of host memory" in plan and "3 checkpoints of 0.0, 2 kept" in plan


def test_a_disk_that_will_fill_is_announced_at_the_start(train, monkeypatch, capsys):
    monkeypatch.setattr(run, "available_disk_space", lambda _: 1000)
    train(max_completion_length=2)
    assert "lower save_total_limit" in capsys.readouterr().err
