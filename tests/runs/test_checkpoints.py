import errno
import json
from types import SimpleNamespace

import pytest
import torch
from safetensors.torch import save_file
from support import runs

import aapo
from aapo.distributed.ranks import Ranks
from aapo.runs import checkpoints


@pytest.fixture
def small(small):
    return {**small, "max_completion_length": 4}


def checkpoint_names(run):
    return sorted(path.name for path in (run / "checkpoints").iterdir())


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
    read, taken = checkpoints._read_rows, []
    monkeypatch.setattr(checkpoints, "_read_rows", lambda *where: taken.append(read(*where)) or taken[-1])
    for rank, expected in enumerate(cut(reading)):
        own = torch.empty_like(expected)
        checkpoints.CheckpointReader(tmp_path, Ranks(rank, reading)).load_into(
            "w", Sharded(to_local=lambda own=own: own)
        )
        assert torch.equal(own, expected)
    assert sum(map(len, taken)) == rows


def test_checkpoints_are_pruned_and_hold_nothing_that_runs_code(train):
    run = train(max_steps=7, save_steps=2, save_total_limit=3)
    assert checkpoint_names(run) == ["step-000004", "step-000006", "step-000007"]
    assert {path.suffix for path in run.glob("checkpoints/*/*")} == {".json", ".safetensors"}


@pytest.mark.parametrize("damage", ["truncate", "flip", "delete", "state"])
def test_a_damaged_newest_checkpoint_falls_back_to_the_last_good_one(damage, train, copy_of_run, unbroken, capsys):
    run = copy_of_run(max_steps=4, save_steps=2)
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
    runs.assert_same_run(run, unbroken(max_steps=5))


def test_a_run_is_never_silently_started_over(train, copy_of_run):
    run = copy_of_run()
    before = runs.metrics(run)
    (run / "checkpoints/step-000001/state.json").write_text("")
    with pytest.raises(aapo.AapoError, match="Every checkpoint"):
        train()
    (run / "checkpoints").rename(run / "elsewhere")
    with pytest.raises(aapo.AapoError, match="no checkpoint"):
        train()
    assert runs.metrics(run) == before


def test_a_full_disk_leaves_the_last_checkpoint_usable(train, unbroken, tmp_path, monkeypatch):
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
    assert checkpoint_names(tmp_path / "run") == ["step-000002"]
    with (tmp_path / "run/metrics.jsonl").open("a") as log:
        log.write('{"step": 5, "lo')
    runs.assert_same_run(train(max_steps=4), unbroken(max_steps=4))
