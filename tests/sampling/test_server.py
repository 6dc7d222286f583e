"""The server sampler against a stand-in on loopback. vllm/test_sampler.py has a real server."""

import json
import threading
import time
from contextlib import closing, suppress
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from support import agents, callers, runs, tiny

import aapo
from aapo.config.base import ServerSettings
from aapo.sampling import server as server_module
from aapo.sampling.stops import StopStrings
from aapo.sampling.types import Completion, SamplingParams, SamplingRequest, ServerConfig, sample


@pytest.fixture
def server(monkeypatch):
    """Serve `choice` to each request, unless `responses` has another answer: a status, "slow", or a stream."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.reply(200, {"data": [stand_in.card]})

        def do_POST(self):
            stand_in.bodies.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            response = stand_in.responses.pop(0) if stand_in.responses else 200
            if response == "slow":
                time.sleep(0.5)
            elif callable(response):
                self.send_response(200)
                self.send_header("Content-Type", "text/event-stream")
                self.end_headers()
                with suppress(ConnectionError):
                    for event in response():
                        self.wfile.write(
                            f": ping\r\n\r\ndata: {json.dumps(event, ensure_ascii=False)}\r\n\r\n".encode()
                        )
            else:
                self.reply(response, {"choices": [stand_in.choice]})

        def reply(self, status, body):
            self.send_response(status)
            for header in stand_in.headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_):
            pass

    monkeypatch.setattr(server_module, "_FIRST_BACKOFF_SECONDS", 0.01)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as stand_in:
        stand_in.bodies, stand_in.responses = [], []
        stand_in.choice = {"text": "it is 3", "finish_reason": "stop"}
        stand_in.card, stand_in.headers = {"id": "served"}, {}
        stand_in.url = f"http://127.0.0.1:{stand_in.server_port}/v1"
        threading.Thread(target=stand_in.serve_forever, args=[0.01], daemon=True).start()
        yield stand_in
        stand_in.shutdown()


@pytest.fixture
def evaluate(server, model_folder, problems):
    settings = {"server_url": server.url, "server_timeout": 0.3, "server_retries": 2, "sampling_batch_size": 1}
    return lambda: aapo.evaluate(model_folder(), problems, **settings)["benchmarks"]["problems"]


def test_temporary_failures_are_retried(server, evaluate):
    server.responses = [503, "slow"]
    assert evaluate()["pass@1"]["value"] == 0.1
    assert len(server.bodies) == 12 and server.bodies[0]["temperature"] == 0.6


def test_retries_are_bounded_and_what_was_sampled_is_kept(server, evaluate):
    server.responses = [200, 200, 500, 500, 500]
    with pytest.raises(aapo.AapoError, match="failed 3 times"):
        evaluate()
    assert evaluate()["problems"] == 10 and len(server.bodies) == 5 + 8


def test_a_refusal_is_not_retried(server, evaluate):
    server.responses = [400]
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


def stream_of(count, pause=0.0, last="length"):
    """Return a streamed response of `count` tokens. Its text has a line break that does not end an event."""

    def events():
        for token in range(count):
            time.sleep(pause)
            part = {"text": "\u2028", "token_ids": [token], "logprobs": {"token_logprobs": [-token]}}
            yield {"choices": [{**part, "finish_reason": last if token == count - 1 else None}]}
        yield {"choices": [], "usage": {}}

    return events


def sample_from(server, count=1, stops=None, **settings):
    settings = ServerSettings(**{"server_url": server.url, "server_timeout": 1, "server_retries": 0, **settings})
    with closing(server_module.ServerSampler(settings.select(ServerConfig), tiny.make_tokenizer(), None)) as sampler:
        params = SamplingParams(1.0, 1.0, 0, (tiny.IM_END,), stops=stops)
        return sample(sampler, [SamplingRequest([5], range(count), 99)], params)[0]


def test_stop_strings_are_sent_and_applied_even_if_the_server_ignores_them(server):
    tokenizer = tiny.make_tokenizer()
    ids = tokenizer.encode("it is 3 or 4", add_special_tokens=False)
    server.choice = {"token_ids": ids, "logprobs": {"token_logprobs": [-1.0] * len(ids)}, "finish_reason": "length"}
    (completion,) = sample_from(server, stops=StopStrings.from_strings([" or"], tokenizer.decode))
    assert tokenizer.decode(completion.ids) == "it is 3 or" and completion.finished
    assert len(completion.logprobs) == len(completion.ids) and server.bodies[0]["stop"] == [" or"]


def test_an_answer_may_take_longer_than_the_time_out(server):
    server.responses = [stream_of(30, pause=0.05)]
    assert sample_from(server) == [Completion(list(range(30)), [-token for token in range(30)], False)]
    assert server.bodies[0]["stream"]


def test_a_request_may_wait_its_turn_while_others_are_answered(server):
    server.responses = [stream_of(30, pause=0.05), stream_of(1, pause=2), stream_of(2)]
    assert sorted(len(completion.ids) for completion in sample_from(server, 2)) == [2, 30]


def test_a_server_that_falls_silent_times_out(server):
    server.responses = [stream_of(2, pause=1)]
    with pytest.raises(aapo.AapoError, match=r"ReadTimeout.*server_timeout"):
        sample_from(server, server_timeout=0.3)


@pytest.mark.parametrize("broken", [stream_of(3, last=None), lambda: [{"error": {"message": "dead", "code": 500}}]])
def test_a_stream_that_breaks_off_is_requested_again_and_never_kept(broken, server):
    server.responses = [broken, stream_of(5, last="stop")]
    (completion,) = sample_from(server, server_retries=1)
    assert completion.ids == [0, 1, 2, 3, 4] and completion.finished


def test_streamed_text_without_token_ids_is_joined(server):
    parts = [{"text": "it ", "finish_reason": None}, {"text": "is 3", "finish_reason": "stop"}]
    server.responses = [lambda: [{"choices": [part]} for part in parts]]
    assert tiny.make_tokenizer().decode(sample_from(server)[0].ids) == "it is 3<|im_end|>"


def test_each_turn_is_a_request_that_holds_the_tokens_so_far(server, with_tools, tmp_path):
    tokenizer = callers.byte_tokenizer(words=callers.READABLE)
    turn = tokenizer.encode(f"{callers.READABLE[1]}<|im_end|>")
    server.choice = {"token_ids": turn, "logprobs": {"token_logprobs": [-1.0, -1.0]}, "finish_reason": "stop"}
    source = runs.write_rows(tmp_path / "one.jsonl", [{"question": "?", "answer": "34"}])
    settings = {"tools": with_tools["tools"], "max_tool_calling_iterations": 1, "max_completion_length": 300}
    results = aapo.evaluate(with_tools["model"], source, server_url=server.url, num_generations=1, **settings)
    first, second = server.bodies
    reply = tokenizer.encode("\n<|im_start|>user\n<tool_response>34</tool_response><|im_end|>\n<|im_start|>assistant\n")
    assert second["prompt"] == first["prompt"] + turn + reply and second["max_tokens"] == 300 - len(turn + reply)
    assert results["benchmarks"]["one"]["pass@1"]["value"] == 0  # Only the tool gave the answer.


def test_an_agents_turns_are_requests_with_its_own_limit_and_stop_strings(server, with_tools, tmp_path):
    async def agent(client):
        first = await agents.ask(client, [agents.user("a")], max_tokens=7, stop="!")
        return len((await agents.ask(client, [agents.user("a"), first, agents.user("b")])).content)

    tokenizer = callers.byte_tokenizer()
    turn = tokenizer.encode("ok<|im_end|>")
    server.choice = {"token_ids": turn, "logprobs": {"token_logprobs": [-1.0] * 3}, "finish_reason": "stop"}
    settings = {"agent": agent, "server_url": server.url, "num_generations": 1, "max_completion_length": 50}
    results = aapo.evaluate(with_tools["model"], runs.write_rows(tmp_path / "one.jsonl", [{"level": 1}]), **settings)
    first, second = server.bodies
    assert (first["max_tokens"], first["stop"], second["max_tokens"], second.get("stop")) == (7, ["!"], 47, None)
    reply = tokenizer.encode("\n<|im_start|>user\nb<|im_end|>\n<|im_start|>assistant\n")
    assert second["prompt"] == first["prompt"] + turn + reply and results["benchmarks"]["one"]["reward"]["value"] == 2


def test_retries_outlast_a_restart_and_wait_as_long_as_the_server_asks(server, monkeypatch):
    pauses = []
    default_retries = ServerSettings().server_retries
    monkeypatch.setattr(server_module, "_FIRST_BACKOFF_SECONDS", 1.0)
    monkeypatch.setattr(
        server_module.ServerSampler, "_wait_to_retry", lambda _, seconds, cause: pauses.append(seconds) or True
    )
    server.responses = [503] * default_retries
    assert sample_from(server, server_retries=default_retries)[0].finished and sum(pauses) > 120
    for asked in ("90", formatdate(time.time() + 90, usegmt=True)):
        server.responses, server.headers = [429], {"Retry-After": asked}
        assert sample_from(server, server_retries=1)[0].finished and pauses[-1] == pytest.approx(90, abs=5)


def test_a_request_never_outgrows_the_servers_context(server, command, small, tmp_path, capsys):
    server.card["max_model_len"] = 20
    sample_from(server)
    assert server.bodies[0]["max_tokens"] == 19 and "max_model_len is 20" in capsys.readouterr().err
    code, _, error = command("reference", runs.write_recipe(tmp_path / "r.yaml", small), "--server-url", server.url)
    assert code == 1 and "Start it with --max-model-len" in error and len(server.bodies) == 1
    server.card["max_model_len"] = 1
    with pytest.raises(aapo.AapoError, match="a prompt has 1"):
        sample_from(server)
