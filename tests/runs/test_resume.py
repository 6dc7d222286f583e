import errno
import json
import re
import signal
import threading
from types import SimpleNamespace

import pytest
import torch
from safetensors.torch import save_file
from support import runs, tiny

import aapo
from aapo.distributed.ranks import Ranks
from aapo.runs import checkpoints
from aapo.training import loss as step_loss
from aapo.utils.storage import claim_folder

TROUBLED = {"reward_funcs": [f"{runs.REWARDS}:troubled"], "max_steps": 4}


def saved(run):
    return sorted(path.name for path in (run / "checkpoints").iterdir())


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"dtype": "bfloat16", "reward_funcs": [f"{runs.REWARDS}:noisy"]},
        {"algorithm": "dapo", "reward_funcs": [f"{runs.REWARDS}:sparse"], "num_iterations": 2},
        {"reference_update_steps": 2, "beta": 0.1},
        {"lora_r": 2, "reference_update_steps": 2},
        {"lora_r": 2, "beta": 0.1},
        {"margin": "pooled"},
        {"margin": "pooled", "reference_update_steps": 2},
        {"skip_equal_prompts": True, "prompts_per_step": 8, "reward_funcs": [f"{runs.REWARDS}:sparse"]},
    ],
    ids=lambda settings: "-".join(settings),
)
def test_six_steps_equal_three_a_resume_and_three(settings, train):
    train("broken", max_steps=3, **settings)
    runs.assert_same_run(train("broken", max_steps=6, **settings), train("whole", max_steps=6, **settings))


@pytest.mark.parametrize(("written", "reading"), [(1, 4), (3, 2), (4, 4), (8, 3)])
@pytest.mark.parametrize("rows", [1, 5, 16])
def test_a_rank_reads_only_its_own_rows_of_a_checkpoint(rows, written, reading, tmp_path, monkeypatch):
    whole = torch.arange(rows * 3.0).view(rows, 3)

    def cut(count):
        return [*whole.chunk(count), *[whole[:0]] * count][:count]

    class Sharded(SimpleNamespace):
        def __len__(self):
            return rows

    files = [tmp_path / f"{index}.safetensors" for index in range(written)]
    for file, piece in zip(files, cut(written), strict=True):
        save_file({"w": piece.clone()}, file)
    (tmp_path / "state.json").write_text(json.dumps({"updates": 1, "files": [file.name for file in files]}))
    read, taken = checkpoints._read, []
    monkeypatch.setattr(checkpoints, "_read", lambda *where: taken.append(read(*where)) or taken[-1])
    for rank, expected in enumerate(cut(reading)):
        own = torch.empty_like(expected)
        checkpoints.StoredCheckpoint(tmp_path, Ranks(rank, reading)).fill("w", Sharded(to_local=lambda own=own: own))
        assert torch.equal(own, expected)
    assert sum(map(len, taken)) == rows


def test_checkpoints_are_pruned_and_hold_nothing_that_runs_code(train):
    run = train(max_steps=7, save_steps=2, save_total_limit=3)
    assert saved(run) == ["step-000004", "step-000006", "step-000007"]
    assert {path.suffix for path in run.glob("checkpoints/*/*")} == {".json", ".safetensors"}


@pytest.mark.parametrize("damage", ["truncate", "flip", "delete", "state"])
def test_a_damaged_newest_checkpoint_gives_way_to_the_last_good_one(damage, train, capsys):
    run = train(max_steps=4, save_steps=2)
    file = run / "checkpoints/step-000004" / ("state.json" if damage == "state" else "shard-00000.safetensors")
    content = file.read_bytes()
    file.unlink()
    if damage != "delete":
        changed = {
            "truncate": content[:99],
            "flip": content[:-1] + bytes([content[-1] ^ 1]),
            "state": content.replace(b": 12,", b": 13,"),
        }
        file.write_bytes(changed[damage])
    train(max_steps=5, save_steps=2)
    assert "step-000004 is damaged" in capsys.readouterr().err
    runs.assert_same_run(run, train("whole", max_steps=5))


def test_a_run_is_never_silently_started_over(train):
    run = train()
    before = runs.metrics(run)
    (run / "checkpoints/step-000001/state.json").write_text("")
    with pytest.raises(aapo.AapoError, match="Every checkpoint"):
        train()
    (run / "checkpoints").rename(run / "elsewhere")
    with pytest.raises(aapo.AapoError, match="no checkpoint"):
        train()
    assert runs.metrics(run) == before


@pytest.mark.parametrize("file", ["run.json", "config.yaml", "checkpoints/step-000001/state.json"])
def test_a_newer_format_is_refused(file, train):
    path = train() / file
    path.write_text(re.sub(r'(format_version"?: )\d+', r"\g<1>99", path.read_text()))
    with pytest.raises(aapo.AapoError, match=r"format version 99.*Upgrade"):
        train(max_steps=2)


@pytest.mark.parametrize(("trouble", "code"), [("raise", 1), ("SIGTERM", 143), ("SIGINT", 130)])
def test_a_failing_reward_or_a_signal_saves_and_exits(trouble, code, command, train, small, tmp_path, monkeypatch):
    recipe = runs.write_recipe(tmp_path / "recipe.yaml", {**small, **TROUBLED, "output_dir": tmp_path / "run"})
    monkeypatch.setenv("TROUBLE", trouble)
    status, _, message = command("train", recipe)
    assert status == code and "Step 2 is saved" in message
    assert trouble != "raise" or (
        "'troubled' raised ZeroDivisionError: no luck" in message and "rewards.py, line" in message
    )
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    monkeypatch.delenv("TROUBLE")
    assert command("train", recipe)[0] == 0
    runs.assert_same_run(tmp_path / "run", train("whole", **TROUBLED))


def test_a_signal_during_the_optimiser_step_waits_for_the_step_to_end(train, tmp_path, monkeypatch):
    step = torch.optim.AdamW.step
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(torch.optim.AdamW, "step", lambda self: (signal.raise_signal(signal.SIGTERM), step(self)))
        train(max_steps=3)
    assert saved(tmp_path / "run") == ["step-000001"]
    runs.assert_same_run(train(max_steps=3), train("whole", max_steps=3))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda loss: loss * torch.nan, "not finite"),
        (lambda loss: torch.empty(1 << 60, dtype=torch.int8), "Out of memory"),
    ],
    ids=["non-finite", "memory"],
)
def test_a_failed_update_is_not_applied(fault, message, train, tmp_path, monkeypatch):
    loss, calls = step_loss.completion_loss, []

    def failing(*arguments):
        calls.append(1)
        return fault(loss(*arguments)) if len(calls) >= 3 else loss(*arguments)

    monkeypatch.setattr(step_loss, "completion_loss", failing)
    with pytest.raises(aapo.AapoError, match=message):
        train(max_steps=4)
    assert saved(tmp_path / "run") == ["step-000002"]
    monkeypatch.setattr(step_loss, "completion_loss", loss)
    runs.assert_same_run(train(max_steps=4), train("whole", max_steps=4))


def test_a_full_disk_leaves_the_last_checkpoint_usable(train, tmp_path, monkeypatch):
    def fill_up(tensors, path):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    train(max_steps=2, save_total_limit=1)
    with (
        monkeypatch.context() as patch,
        pytest.raises(aapo.AapoError, match=r"No space left.*free some space"),
    ):
        patch.setattr(checkpoints, "save_file", fill_up)
        train(max_steps=4, save_total_limit=1)
    assert saved(tmp_path / "run") == ["step-000002"]
    with (tmp_path / "run/metrics.jsonl").open("a") as log:
        log.write('{"step": 5, "lo')
    runs.assert_same_run(train(max_steps=4), train("whole", max_steps=4))


def test_changed_settings_are_named_and_only_harmless_ones_allowed(train, problems, tmp_path, capsys):
    model = tiny.make_model(tmp_path / "model")
    train(model=model)
    with pytest.raises(aapo.AapoError, match=r"seed \(42 -> 1\); temperature \(1.0 -> 0.5\)"):
        train(model=model, temperature=0.5, seed=1)
    train(model=model, max_steps=2, micro_batch_tokens=50)
    assert "max_steps (1 -> 2)" in capsys.readouterr().err
    with pytest.raises(aapo.AapoError, match="already at step 2"):
        train(model=model)
    problems.write_text(problems.read_text().replace("what", "which"))
    tiny.make_model(model, seed=5)
    with pytest.raises(aapo.AapoError, match="the content of model; the content of dataset"):
        train(model=model, max_steps=3)


def test_a_folder_that_is_not_ours_is_left_alone(train, tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/run.json").write_text(json.dumps({"mine": True}))
    with pytest.raises(aapo.AapoError, match="did not write"):
        train()
    assert [path.name for path in (tmp_path / "run").iterdir()] == ["run.json"]


def test_two_runs_cannot_write_one_folder(train, tmp_path):
    with (
        claim_folder(tmp_path / "run", "run.json", 1),
        pytest.raises(aapo.AapoError, match="Another process"),
    ):
        train()


def test_training_works_off_the_main_thread(train, tmp_path):
    thread = threading.Thread(target=train)
    thread.start()
    thread.join()
    assert len(runs.metrics(tmp_path / "run")) == 1


def test_scores_of_a_held_out_set_that_changed_are_never_compared_with_new_ones(train, tmp_path, capsys):
    def weight(completions, index, **_):
        return index

    def resume(value, steps):
        held_out = runs.write_rows(
            tmp_path / "unseen.jsonl", [{"question": "what is 9?", "answer": "9", "index": value}]
        )
        run = train(reward_funcs=[weight], eval_dataset=held_out, max_steps=steps)
        return [(row["name"], row["step"], row["reward"]) for row in runs.rows(run / "evals.jsonl")]

    assert resume(77, 1) == resume(77, 1) == [("unseen", 0, 77), ("unseen", 1, 77)]
    assert resume(5, 2) == [("unseen-earlier-1", 0, 77), ("unseen-earlier-1", 1, 77), ("unseen", 2, 5)]
    assert "has changed" in capsys.readouterr().err
