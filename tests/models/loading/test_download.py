"""Downloading from a mirror of the hub on loopback, which serves files but no listing, and using the hub's cache."""

import hashlib
import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import urlsplit

import huggingface_hub
import pytest
from huggingface_hub import constants
from peft import LoraConfig, get_peft_model
from support import runs, tiny
from support.processes import free_port

import aapo
from aapo.models.loading.locate import locate_model
from aapo.utils.hub import offline_if_hub_unreachable


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """Serve a folder's subfolders as the hub's models `someone/NAME`, and yield that folder."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            repository, _, rest = urlsplit(self.path).path.removeprefix("/someone/").partition("/resolve/")
            file = tmp_path / "served" / repository / rest.partition("/")[2]
            body = file.read_bytes() if rest and file.is_file() else b""
            self.send_response(200 if body else 403)
            headers = {"ETag": hashlib.sha1(body).hexdigest(), "X-Repo-Commit": "a" * 40} if body else {}
            for name, value in {**headers, "Content-Length": len(body)}.items():
                self.send_header(name, str(value))
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(body)

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        use_endpoint(f"http://127.0.0.1:{server.server_port}", monkeypatch)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
        yield tmp_path / "served"
        server.shutdown()
    huggingface_hub.close_session()


def use_endpoint(endpoint, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(constants, "ENDPOINT", endpoint)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", endpoint + "/{repo_id}/resolve/{revision}/{filename}")
    monkeypatch.setattr(huggingface_hub.hf_api.api, "endpoint", endpoint)
    monkeypatch.setattr("transformers.utils.hub._hf_api", None, raising=False)  # That client keeps its first endpoint.


def test_a_downloaded_model_trains_as_its_folder_does(mirror, train):
    folder = tiny.make_model(mirror / "tiny")
    runs.assert_same_run(train("fetched", model="someone/tiny"), train("local", model=folder))


def test_shards_are_fetched_only_when_weights_are_wanted(mirror):
    folder = tiny.make_model(mirror / "tiny")
    tiny.load_plainly(folder).save_pretrained(mirror / "sharded", max_shard_size="30KB")
    tiny.make_tokenizer().save_pretrained(mirror / "sharded")
    assert not list(locate_model("someone/sharded", weights=False).glob("*.safetensors"))
    served = sorted(path.name for path in (mirror / "sharded").iterdir())
    assert sorted(path.name for path in locate_model("someone/sharded").iterdir()) == served and len(served) > 7


def test_downloading_an_adapter_also_downloads_its_base(mirror, problems):
    adapter = mirror / "adapter"
    get_peft_model(tiny.load_plainly(tiny.make_model(mirror / "tiny")), LoraConfig(r=2)).save_pretrained(adapter)
    config = json.loads((adapter / "adapter_config.json").read_text()) | {"base_model_name_or_path": "someone/tiny"}
    (adapter / "adapter_config.json").write_text(json.dumps(config))
    assert (
        aapo.evaluate("someone/adapter", problems, max_completion_length=2)["benchmarks"]["problems"]["problems"] == 10
    )


def test_what_the_mirror_lacks_is_named(mirror):
    (tiny.make_model(mirror / "tiny") / "model.safetensors").unlink()
    with pytest.raises(aapo.AapoError, match="lacks the weights"):
        locate_model("someone/tiny")
    with pytest.raises(aapo.AapoError, match="could not be had from the hub"):
        locate_model("someone/absent")


def test_a_hub_that_only_a_proxy_reaches_is_online(mirror, monkeypatch, capsys):
    proxy = constants.ENDPOINT
    use_endpoint(f"http://127.0.0.1:{free_port()}", monkeypatch)
    with offline_if_hub_unreachable():
        assert constants.HF_HUB_OFFLINE and "only its local cache" in capsys.readouterr().err
    for name in ("NO_PROXY", "no_proxy", "HTTP_PROXY", "http_proxy"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("ALL_PROXY", proxy)
    huggingface_hub.close_session()
    with offline_if_hub_unreachable():
        assert not constants.HF_HUB_OFFLINE


def test_a_hub_that_timed_out_is_not_asked_again_at_once(monkeypatch):
    asked = []

    def head(*_, **__):
        asked.append(True)
        raise TimeoutError

    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(huggingface_hub, "get_session", lambda: SimpleNamespace(head=head))
    monkeypatch.setattr("aapo.utils.hub._TIMEOUT_SECONDS", 0)
    monkeypatch.setattr("aapo.utils.hub._offline_until", {})
    for _ in range(2):
        with offline_if_hub_unreachable():
            assert constants.HF_HUB_OFFLINE
    assert asked == [True]


@pytest.fixture
def snapshot(model_folder, tmp_path, monkeypatch):
    """Return a snapshot in the hub's cache as transformers leaves it, whose listing names files that it lacks."""
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    repository, commit = tmp_path / "hub/models--someone--tiny", "a" * 40
    folder = shutil.copytree(model_folder(), repository / "snapshots" / commit)
    names = [path.name for path in folder.iterdir()] + ["LICENSE", "merges.txt", "params.json"]
    listing = {"format_version": 1, "files": {name: {"size": 1, "blob_id": "b" * 40} for name in names}}
    for name, text in {"refs/main": commit, f"trees/{commit}.json": json.dumps(listing)}.items():
        (repository / name).parent.mkdir()
        (repository / name).write_text(text)
    return folder


@pytest.mark.parametrize("revision", [None, "a" * 40])
def test_offline_a_snapshot_without_some_needless_files_trains(revision, snapshot, train):
    assert len(runs.metrics(train(model="someone/tiny", model_revision=revision))) == 1


@pytest.mark.parametrize("file", ["model.safetensors", "chat_template.jinja"])
def test_offline_a_snapshot_without_a_needed_file_is_refused(file, snapshot):
    (snapshot / file).unlink()
    with pytest.raises(aapo.AapoError, match="cached copy lacks"):
        locate_model("someone/tiny")


def test_online_the_licence_is_fetched_for_the_export(snapshot, monkeypatch):
    def fetch(name, allow_patterns, **_):
        if "LICENSE" in allow_patterns:
            (snapshot / "LICENSE").write_text("free")
        return str(snapshot)

    monkeypatch.setattr(huggingface_hub, "snapshot_download", fetch)
    assert (locate_model("someone/tiny") / "LICENSE").read_text() == "free"
