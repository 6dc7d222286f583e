"""The server sampler against a stand-in on loopback. test_vllm.py has the real one."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from support import runs, tiny

import aapo
from aapo.sampling import server as server_module


@pytest.fixture
def server(monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.reply(200, {"data": [{"id": "served"}]})

        def do_POST(self):
            stand_in.bodies.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            fault = stand_in.faults.pop(0) if stand_in.faults else 200
            if fault == "slow":
                time.sleep(0.5)
            else:
                self.reply(fault, {"choices": [stand_in.choice]})

        def reply(self, status, body):
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_):
            pass

    monkeypatch.setattr(server_module, "_FIRST_PAUSE_SECONDS", 0.01)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as stand_in:
        stand_in.bodies, stand_in.faults, stand_in.choice = [], [], {"text": "it is 3", "finish_reason": "stop"}
        stand_in.url = f"http://127.0.0.1:{stand_in.server_port}/v1"
        threading.Thread(target=stand_in.serve_forever, args=[0.01], daemon=True).start()
        yield stand_in
        stand_in.shutdown()


@pytest.fixture
def evaluate(server, model_folder, problems):
    settings = {"server_url": server.url, "server_timeout": 0.3, "server_retries": 2, "sampling_batch_size": 1}
    return lambda: aapo.evaluate(model_folder(), problems, **settings)["benchmarks"]["problems"]


def test_passing_faults_are_retried(server, evaluate):
    server.faults = [503, "slow"]
    assert evaluate()["pass@1"]["value"] == 0.1
    assert len(server.bodies) == 12 and server.bodies[0]["temperature"] == 0.6


def test_retries_are_bounded_and_what_was_sampled_is_kept(server, evaluate):
    server.faults = [200, 200, 500, 500, 500]
    with pytest.raises(aapo.AapoError, match="failed 3 times"):
        evaluate()
    assert evaluate()["problems"] == 10 and len(server.bodies) == 5 + 8


def test_a_refusal_is_not_retried(server, evaluate):
    server.faults = [400]
    with pytest.raises(aapo.AapoError, match="refused a request"):
        evaluate()
    assert len(server.bodies) == 1


def test_another_models_samples_never_reach_the_cache(server, command, small, tmp_path):
    server.choice = {
        "token_ids": [9, tiny.IM_END],
        "logprobs": {"token_logprobs": [-0.1, -0.1]},
        "finish_reason": "stop",
    }
    code, _, error = command("reference", runs.write_recipe(tmp_path / "r.yaml", small), "--server-url", server.url)
    assert code == 1 and "is not the model" in error and not list(tmp_path.glob("cache/**/*.json"))
