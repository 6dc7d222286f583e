"""A stand-in for the Hugging Face hub on loopback, with as much of its protocol as an upload needs."""

import base64
import json
import re
import socket
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from huggingface_hub import constants

ACCOUNT, TOKEN = "ada", "hf_standin"
_COMMIT = "c" * 40


@dataclass
class Repository:
    private: bool = False
    files: dict = field(default_factory=dict)
    messages: list = field(default_factory=list)
    is_writable: bool = True


class Hub(ThreadingHTTPServer):
    """The user may create repositories only under ACCOUNT. While `is_down` is set, every commit fails."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repositories, self.large_files, self.is_down = {}, {}, False

    def answer(self, path, body):
        """Return the status and the JSON of the response."""
        if path == "/api/whoami-v2":
            return 200, {"name": ACCOUNT}
        if path == "/api/validate-yaml":
            return 200, {}
        if path == "/api/repos/create":
            return self._create(json.loads(body))
        if path.endswith("/info/lfs/objects/batch"):
            objects = json.loads(body)["objects"]
            links = [{**one, "actions": {"upload": {"href": f"{self.url}/lfs/{one['oid']}"}}} for one in objects]
            return 200, {"transfer": "basic", "objects": links}
        match = re.match(r"/api/models/([^/]+/[^/]+)/?([^/]*)", path)
        if not match or match[1] not in self.repositories:
            return 404, {"error": "Repository not found"}
        name, action, repository = match[1], match[2], self.repositories[match[1]]
        if action == "":
            siblings = [{"rfilename": file} for file in repository.files]
            return 200, {"id": name, "private": repository.private, "sha": _COMMIT, "siblings": siblings}
        if action == "tree":
            return 200, [{"type": "file", "path": file, "size": 1, "oid": _COMMIT} for file in repository.files]
        if not repository.is_writable:
            return 403, {"error": "You may only read this repository"}
        if action == "preupload":
            paths = [file["path"] for file in json.loads(body)["files"]]
            modes = {path: "lfs" if path.endswith(".safetensors") else "regular" for path in paths}
            return 200, {"files": [{"path": path, "uploadMode": modes[path], "shouldIgnore": False} for path in paths]}
        return self._commit(name, body) if action == "commit" else (200, {})

    def _create(self, request):
        name = f"{request['organization'] or ACCOUNT}/{request['name']}"
        if not name.startswith(f"{ACCOUNT}/"):
            return 403, {"error": "You may not create a model in this namespace"}
        if name in self.repositories:
            return 409, {"error": "It exists", "url": f"{self.url}/{name}"}
        self.repositories[name] = Repository(request.get("visibility") == "private" or request.get("private", False))
        return 200, {"url": f"{self.url}/{name}"}

    def _commit(self, name, body):
        if self.is_down:
            return 500, {"error": "Down"}
        repository = self.repositories[name]
        for line in map(json.loads, body.splitlines()):
            kind, value = line["key"], line["value"]
            if kind == "header":
                repository.messages.append(value["summary"])
            elif kind == "deletedFile":
                del repository.files[value["path"]]
            elif kind == "lfsFile":
                repository.files[value["path"]] = self.large_files[value["oid"]]
            else:
                repository.files[value["path"]] = base64.b64decode(value["content"])
        return 200, {"commitUrl": f"{self.url}/{name}/commit/{_COMMIT}", "commitOid": _COMMIT}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.command == "PUT":  # As on the hub, the link itself allows this.
            self.server.large_files[self.path.removeprefix("/lfs/")] = body
            status, answer = 200, {}
        elif self.headers.get("Authorization") != f"Bearer {TOKEN}":
            status, answer = 401, {"error": "Invalid credentials"}
        else:
            status, answer = self.server.answer(self.path.partition("?")[0], body)
        content = json.dumps(answer).encode()
        self.send_response(status)
        if status == 404:
            self.send_header("X-Error-Code", "RepoNotFound")
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_POST = do_PUT = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def serving_hub(monkeypatch, folder):
    """Yield a running `Hub` that the hub's client is logged in to. No other host can be reached meanwhile."""
    look_up = socket.getaddrinfo

    def only_loopback(host, *arguments, **keywords):
        assert host == "127.0.0.1", f"The test tried to reach {host}."
        return look_up(host, *arguments, **keywords)

    with Hub() as hub:
        monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
        monkeypatch.setattr(constants, "ENDPOINT", hub.url)
        monkeypatch.setattr(constants, "HF_TOKEN_PATH", str(folder / "no-token"))
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_XET", True)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setenv("HF_TOKEN", TOKEN)
        threading.Thread(target=hub.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
        try:
            yield hub
        finally:
            hub.shutdown()
