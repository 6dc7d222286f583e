"""The built-in sampler behind HTTP, for a sampler process that does not use vLLM. Its client is `BuiltInServer`."""

import hmac
import json
import threading
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import chain
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NoReturn

from safetensors.torch import load

from aapo.config.builders import policy_config
from aapo.config.reading import build_prompt_codec
from aapo.config.training import TrainSettings
from aapo.devices.contention import yielding_when_busy
from aapo.devices.selection import without_cudnn_attention
from aapo.distributed.network import address_family
from aapo.errors import AapoError
from aapo.models.loading.source import ModelSource
from aapo.models.skeleton import ModelSkeleton, destroy_model
from aapo.policy.trainable import load_for_training
from aapo.sampling.native.sampler import NativeSampler
from aapo.sampling.stops import StopStrings
from aapo.sampling.types import Completion, SamplingParams, SamplingRequest, sample
from aapo.utils.failures import explain_machine_failures

JsonObject = dict[str, Any]
_HEARTBEAT_SECONDS = 1.0


@dataclass(frozen=True)
class _Turn:
    """One sequence's request for its next turn. `prompt` has all of its tokens so far."""

    prompt: tuple[int, ...]
    max_tokens: int
    stop: tuple[str, ...]
    seed: int


class TurnSampler:
    """Samples a batch of turns from the weights in the folder that the request names."""

    def __init__(self, settings: TrainSettings, source: ModelSource) -> None:
        model, _, capabilities = load_for_training(source, policy_config(settings))
        skeleton = ModelSkeleton(model, capabilities, source.device, source.dtype)
        self._frozen = {
            name: weight.detach().to(source.device)
            for name, weight in model.named_parameters()
            if not weight.requires_grad
        }
        destroy_model(model)
        self._sampler = NativeSampler(skeleton, settings.sampling_batch_size, merges_lora=not settings.load_in_4bit)
        self._decode = build_prompt_codec(settings, source.tokenizer, source.end_ids).decode
        self._loaded: str | None = None

    def answer(self, body: JsonObject) -> JsonObject:
        """Sample each turn of a request's body, and return the reply's body, with the completions in the same order.

        The weights that the request names are loaded first, unless the sampler already has them.
        """
        if body["weights"] != self._loaded:
            self._loaded = None
            trained = load(Path(body["weights"], "model.safetensors").read_bytes())
            self._sampler.load((self._frozen | trained).items())
            self._loaded = body["weights"]
        params = SamplingParams(body["temperature"], body["top_p"], body["top_k"], tuple(body["end_ids"]))
        turns = [
            _Turn(tuple(one["prompt"]), one["max_tokens"], tuple(one["stop"]), one["seed"]) for one in body["turns"]
        ]
        completions: dict[_Turn, Completion] = {}
        for stop in dict.fromkeys(turn.stop for turn in turns):
            with_stop = replace(params, stops=StopStrings.from_strings(stop, self._decode))
            completions |= self._sample([turn for turn in turns if turn.stop == stop], with_stop)
        return {"turns": [vars(completions[turn]) for turn in turns]}

    def _sample(self, turns: list[_Turn], params: SamplingParams) -> dict[_Turn, Completion]:
        """Sample the turns in one batch. Those that differ only in their seeds share a request, and so a prefill."""
        groups: dict[_Turn, list[_Turn]] = defaultdict(list)
        for turn in dict.fromkeys(turns):
            groups[replace(turn, seed=0)].append(turn)
        requests = [
            SamplingRequest(key.prompt, [turn.seed for turn in group], key.max_tokens) for key, group in groups.items()
        ]
        sampled = sample(self._sampler, requests, params)
        return dict(zip(chain(*groups.values()), chain(*sampled), strict=True))


def serve_built_in(
    settings: TrainSettings, source: ModelSource, address: tuple[str, int], key: str, on_ready: Callable[[], None]
) -> NoReturn:
    """Load the model, serve the built-in sampler over HTTP at `address`, and go on until the process is killed.

    `on_ready` is called once the server listens. Requests must have `key` as their bearer token, and are answered one
    after another.
    """
    with yielding_when_busy(), without_cudnn_attention():
        sampler, server = TurnSampler(settings, source), _Server(address, key)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        on_ready()
        while True:
            body, reply = server.requests.get()
            try:
                with explain_machine_failures():
                    reply.set_result(sampler.answer(body))
            except AapoError as error:
                reply.set_result({"failure": str(error)})


class _Server(ThreadingHTTPServer):
    def __init__(self, address: tuple[str, int], key: str) -> None:
        self.address_family = address_family(address[0])
        super().__init__(address, _Handler)
        self.key = key
        self.requests: SimpleQueue[tuple[JsonObject, Future[JsonObject]]] = SimpleQueue()


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        """Answer any path with a list of one model, as /v1/models would, so that a client can connect."""
        if self._authorise():
            self._send_reply({"data": [{"id": "built-in"}]})

    def do_POST(self) -> None:
        """Queue the request for the sampling loop, send heartbeats while it waits, and then send its reply."""
        if not self._authorise():
            return
        reply: Future[JsonObject] = Future()
        self.server.requests.put((json.loads(self.rfile.read(int(self.headers["Content-Length"]))), reply))
        with suppress(ConnectionError):
            while wait([reply], _HEARTBEAT_SECONDS).not_done:
                self.wfile.write(b":\n")  # This heartbeat lets the client tell a long batch from a dead host.
            self._send_reply(reply.result())

    def log_message(self, format: str, *args: object) -> None:
        """Log nothing, since the trainer is told of every error."""

    def _authorise(self) -> bool:
        """Return whether the request has the server's key, and send the response's headers with status 200 or 401."""
        is_allowed = hmac.compare_digest(
            self.headers.get("Authorization", "").encode(), f"Bearer {self.server.key}".encode()
        )
        self.send_response(200 if is_allowed else 401)
        self.send_header("Content-Type", "text/event-stream")
        self.end_headers()
        return is_allowed

    def _send_reply(self, body: JsonObject) -> None:
        """Send the reply as the only event of a stream, whose last line shows that it is whole."""
        self.wfile.write(f"data: {json.dumps(body)}\n\ndata: [DONE]\n\n".encode())
