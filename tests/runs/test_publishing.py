"""Uploads by the real client of the hub, to a stand-in on loopback."""

import pytest
from huggingface_hub import constants
from support import runs
from support.hub_server import TOKEN, Repository, serving_hub

import aapo
from aapo.runs.publishing import push_folder


@pytest.fixture
def hub(monkeypatch, tmp_path):
    with serving_hub(monkeypatch, tmp_path) as server:
        yield server


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "model").mkdir()
    for name in ("model.safetensors", "config.json", ".env"):
        (tmp_path / "model" / name).write_text(f"This is {name}.")
    return tmp_path / "model"


def visible_files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.startswith(".")}


def test_a_folder_goes_to_a_new_repository_of_the_user(hub, folder, monkeypatch):
    monkeypatch.delenv("HF_TOKEN")
    url = push_folder(folder, "mine", private=True, token=TOKEN, commit_message="Hello")
    assert url.startswith(f"{hub.url}/ada/mine/commit/")
    assert hub.repositories == {"ada/mine": Repository(True, visible_files(folder), ["Hello"])}


def test_only_weights_that_would_shadow_the_new_ones_are_removed(hub, folder):
    earlier = dict.fromkeys(
        ["adapter_config.json", "adapter_model.safetensors", "notes.md", "a/model.safetensors"], b""
    )
    hub.repositories["team/ours"] = Repository(files=earlier)  # The user may write here, but create nothing.
    push_folder(folder, "team/ours")
    assert hub.repositories["team/ours"].files == {"notes.md": b"", "a/model.safetensors": b"", **visible_files(folder)}


@pytest.mark.parametrize(
    ("settings", "token", "message"),
    [
        ({}, "", "needs a login"),
        ({}, "hf_wrong", "does not accept your token"),
        ({}, "hf_wrong\tone", "characters that no token has"),
        ({"hub_model_id": "a/b/c"}, TOKEN, "cannot name a repository"),
        ({"hub_model_id": "team/new"}, TOKEN, "may not create a model in this namespace"),
        ({"hub_model_id": "team/theirs"}, TOKEN, "may only read"),
        ({"hub_model_id": "public", "hub_private_repo": True}, TOKEN, "ada/public already exists and is public"),
    ],
)
def test_a_run_that_could_not_upload_does_not_start(settings, token, message, hub, small, tmp_path, monkeypatch):
    hub.repositories = {"team/theirs": Repository(is_writable=False), "ada/public": Repository()}
    monkeypatch.setenv("HF_TOKEN", token)
    with pytest.raises(aapo.AapoError, match=message) as raised:
        aapo.train(runs.write_recipe(tmp_path / "run.yaml", small), output_dir="run", push_to_hub=True, **settings)
    assert not (tmp_path / "run").exists() and "hf_wrong" not in str(raised.value)


def test_keywords_that_a_release_ignored_give_a_warning_if_they_cannot_be_followed(hub, train, monkeypatch, capsys):
    monkeypatch.setenv("HF_TOKEN", "")
    assert (train(push_to_hub=True, metric_for_best_model="eval_loss") / "final").is_dir() and not hub.repositories
    printed = capsys.readouterr().err
    assert "will not be uploaded" in printed and "no best checkpoint is kept" in printed


def test_offline_mode_is_named(hub, folder, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(aapo.AapoError, match="HF_HUB_OFFLINE"):
        push_folder(folder, "mine")


def test_after_a_failed_upload_the_same_call_uploads_without_training_again(hub, train, tmp_path):
    hub.is_down = True
    with pytest.raises(aapo.AapoError, match=r"500.*The model is safe in .*final"):
        train(push_to_hub=True)
    metrics, written = (tmp_path / "run/metrics.jsonl").read_bytes(), visible_files(tmp_path / "run/final")
    hub.is_down = False
    run = train(push_to_hub=True)
    assert hub.repositories["ada/run"].files == written and (run / "metrics.jsonl").read_bytes() == metrics
    assert not any(str(tmp_path.parent).encode() in content for content in written.values())
    assert not any(TOKEN.encode() in path.read_bytes() for path in run.rglob("*") if path.is_file())


@pytest.mark.slow
def test_an_unmerged_run_uploads_its_adapter_and_an_export_replaces_that(hub, train, command, tmp_path, capsys):
    run = train(push_to_hub=True, hub_model_id="ada/mine", hub_private_repo=True, lora_r=2, lora_merge=False)
    repository = hub.repositories["ada/mine"]
    assert repository.private and repository.files == visible_files(run / "adapter")
    assert "which others cannot load" in capsys.readouterr().err

    assert command("export", run, "--output", "out")[0] == 0 and len(repository.messages) == 1
    code, output, _ = command("export", run, "--output", "out", "--push-to-hub")
    assert code == 0 and f"{hub.url}/ada/mine/commit/" in output
    assert repository.files == visible_files(tmp_path / "out")
    for name, flags in {"inherits": [], "public": ["--hub-private-repo", "false"]}.items():
        assert command("export", run, "--output", "out", "--push-to-hub", "--hub-model-id", name, *flags)[0] == 0
    assert hub.repositories["ada/inherits"].private and not hub.repositories["ada/public"].private


@pytest.mark.slow
def test_of_several_processes_only_the_first_uploads(hub, small, tmp_path):
    recipe = runs.write_recipe(tmp_path / "mine.yaml", {**small, "num_processes": 2, "push_to_hub": True})
    client = {"HF_ENDPOINT": hub.url, "HF_HOME": str(tmp_path / "home"), "HF_HUB_OFFLINE": "0"}
    result = runs.run_command([*runs.AAPO, "train", recipe], HF_HUB_DISABLE_XET="1", **client)
    assert result.returncode == 0 and result.stdout.count(f"{hub.url}/ada/mine/commit/") == 1, result.stderr
    repository = hub.repositories["ada/mine"]
    assert len(repository.messages) == 1 and repository.files == visible_files(tmp_path / "runs/mine/final")
