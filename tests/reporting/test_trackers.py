"""`report_to`, with the real TensorBoard and Weights & Biases clients, offline."""

import json

import pytest
from support import runs


def test_tensorboard_gets_each_step_once_across_a_resume(train, problems):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    train(max_steps=2, report_to="tensorboard", eval_dataset=problems)
    run = train(max_steps=3, report_to="tensorboard", eval_dataset=problems)
    logged = events.EventAccumulator(str(run / "tensorboard")).Reload()
    assert [event.value for event in logged.Scalars("loss")] == pytest.approx(
        [row["loss"] for row in runs.metrics(run)]
    )
    assert [event.step for event in logged.Scalars("eval/problems/reward")] == [0, 2, 3]


def test_weights_and_biases_gets_the_metrics(train, tmp_path, monkeypatch):
    wandb = pytest.importorskip("wandb")
    for name in ("CACHE_DIR", "CONFIG_DIR", "DATA_DIR"):
        monkeypatch.setenv(f"WANDB_{name}", str(tmp_path / "wandb-home"))
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    run = train(max_steps=2, report_to="wandb")
    wandb.teardown()
    (stored,) = run.glob("wandb/offline-run-*/run-*.wandb")
    for row in runs.metrics(run):
        assert json.dumps(row["grad_norm"]).encode() in stored.read_bytes()
