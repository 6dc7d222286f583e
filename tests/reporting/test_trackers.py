"""`report_to`, with the real TensorBoard, Weights & Biases and Trackio clients, offline."""

import json
import sys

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
    last = runs.rows(run / "evals.jsonl")[-1]
    for tag, score in [("", last["intervals"]), ("/difference", last["differences"])]:
        ends = [logged.Scalars(f"eval/problems/rewards/digits{tag}{end}")[-1].value for end in ("", "/low", "/high")]
        assert ends == pytest.approx(list(score["rewards/digits"].values()))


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


def test_trackio_continues_a_resumed_run_and_keeps_apart_folders_of_one_name(
    train, problems, tmp_path, monkeypatch, capsys
):
    for name in ("SPACE_ID", "SERVER_URL", "WEBHOOK_URL", "DATASET_ID", "BUCKET_ID", "PROJECT"):
        monkeypatch.delenv(f"TRACKIO_{name}", raising=False)
    monkeypatch.setenv("TRACKIO_DIR", str(tmp_path / "trackio"))
    trackio = pytest.importorskip("trackio")
    for name, module in list(sys.modules.items()):  # It reads the variable on import, which TRL may have done already.
        if name.partition(".")[0] == "trackio" and hasattr(module, "TRACKIO_DIR"):
            monkeypatch.setattr(module, "TRACKIO_DIR", tmp_path / "trackio")
    train("a/run", max_steps=2, report_to="trackio", eval_dataset=problems)
    run = train("a/run", max_steps=3, report_to="trackio", eval_dataset=problems)
    train("b/run", report_to="trackio")
    assert "* " not in capsys.readouterr().out and (tmp_path / "trackio/aapo.db").exists()

    stored = {one.name: one for one in trackio.Api().runs("aapo")}
    ours = stored[(run / "trackio-name").read_text()]
    assert len(stored) == 2 and ours.name.startswith("run-") and ours.config["num_generations"] == 4
    logs = trackio.sqlite_storage.SQLiteStorage.get_logs("aapo", ours.name)
    assert [(log["step"], log["loss"]) for log in logs if "loss" in log] == [
        (row["step"], row["loss"]) for row in runs.metrics(run)
    ]
    name = "eval/problems/reward/difference/high"
    assert {log["step"]: log[name] for log in logs if name in log} == {
        row["step"]: row["differences"]["reward"]["high"] for row in runs.rows(run / "evals.jsonl")[1:]
    }


def test_a_tracker_that_fails_as_it_closes_does_not_fail_the_run(train, monkeypatch, capsys):
    monkeypatch.setattr("aapo.reporting.trackers._TensorBoard.close", lambda _: 1 / 0)
    assert (train(max_steps=1, report_to="tensorboard") / "final").exists()
    assert "tensorboard failed as it closed" in capsys.readouterr().err
