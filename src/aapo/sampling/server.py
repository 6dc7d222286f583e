"""Sampling from an OpenAI-compatible server that the user names."""

import json
import math
import os
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any
from urllib.parse import urlsplit

import httpx
from urllib3.exceptions import InvalidHeader
from urllib3.util import Retry

from aapo.errors import AapoError, summarise
from aapo.models.skeleton import Weights
from aapo.sampling.sequence import Row, all_rows
from aapo.sampling.tool_waits import Pauses
from aapo.sampling.types import Completion, SamplingParams, SamplingRequest, ServerConfig, in_groups
from aapo.utils.console import notice, warn_once

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.01
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 1.0, 60.0
_RETRIES_OF_A_FIRST_CONNECTION = 2  # a wrong address should not take minutes to show
_RETRY_STATUSES = {408, 429, 500, 502, 503, 504}


class _Refusal(Exception):
    def __init__(self, status: int, text: str, retry_after: str | None = None) -> None:
        super().__init__(f"status {status}: {text[:300]}")
        self.status, self.seconds_to_wait = status, 0.0
        if retry_after:
            with suppress(InvalidHeader):
                self.seconds_to_wait = Retry().parse_retry_after(retry_after)


class ServerSampler:
    def __init__(self, server: ServerConfig, tokenizer: Any, concurrency: int | None) -> None:
        self.url = server.server_url.rstrip("/")
        address = urlsplit(self.url)
        if address.scheme not in ("http", "https") or not address.hostname or address.username:
            raise AapoError("server_url must look like http://localhost:8000/v1. A key goes in AAPO_SERVER_API_KEY.")
        self.url += "" if address.path else "/v1"
        self.tokenizer, self.retries, self.concurrency = tokenizer, server.server_retries, concurrency or 64
        key = os.environ.get("AAPO_SERVER_API_KEY")
        self.client = httpx.Client(
            headers={"Authorization": f"Bearer {key}"} if key else {},
            timeout=httpx.Timeout(server.server_timeout, connect=min(server.server_timeout, _CONNECT_SECONDS)),
            limits=httpx.Limits(max_connections=None),
            trust_env=address.hostname not in ("localhost", "127.0.0.1", "::1"),
        )
        self.timeout, self.last_event = server.server_timeout, -math.inf
        self.closed = threading.Event()
        self.has_answered, self.last_notice = False, -math.inf
        self.card = self._choose_model(server.server_model)
        length = self.card.get("max_model_len")
        self.context: int | None = length if isinstance(length, int) else None

    def load(self, weights: Weights) -> None:
        raise AapoError("A server cannot be given weights. Unset server_url.")

    def stream(
        self, requests: Sequence[SamplingRequest], options: SamplingParams
    ) -> Iterator[tuple[int, list[Completion]]]:
        return in_groups(requests, self._completions(requests, options))

    def release(self) -> None:
        """The server's memory is its own."""

    def close(self) -> None:
        self.closed.set()
        self.client.close()

    def _completions(
        self, requests: Sequence[SamplingRequest], options: SamplingParams
    ) -> Iterator[tuple[int, int, Completion]]:
        rows, pauses = all_rows(requests, options), Pauses()
        waiting: SimpleQueue[Row | None] = SimpleQueue()
        results: SimpleQueue[tuple[Row, Future[Completion]]] = SimpleQueue()

        def work() -> None:
            while (row := waiting.get()) and not self.closed.is_set():
                result: Future[Completion] = Future()
                try:
                    result.set_result(self._complete(row, options))
                except Exception as error:
                    result.set_exception(error)
                results.put((row, result))
                if result.exception():
                    return

        # Daemons, unlike an executor's threads, let Ctrl-C leave without waiting for replies.
        for _ in range(min(self.concurrency, len(rows))):
            threading.Thread(target=work, daemon=True).start()
        running = 0
        try:
            while rows or running or pauses:
                for row in [*rows, *pauses.release(block=not running)]:
                    if row.room:
                        waiting.put(row)
                        running += 1
                    else:
                        yield row.result
                rows = []
                with suppress(Empty):
                    row, result = results.get(running > 0, _POLL_SECONDS if pauses else None)
                    running -= 1
                    row.take_turn(result.result())
                    if not pauses.hold(row):
                        yield row.result
        finally:
            for _ in range(self.concurrency):
                waiting.put(None)

    def _complete(self, row: Row, options: SamplingParams) -> Completion:
        if (room := self._room_for(row)) < 1:
            return Completion([], [], False)
        body = {
            "model": self.card["id"],
            "prompt": row.tokens,
            "max_tokens": room,
            "temperature": options.temperature,
            "top_p": options.top_p,
            "seed": row.turn_seed,
            "logprobs": 0,
            "stream": True,  # so that the time-out is of silence, not of a long answer
            # vLLM's and SGLang's extensions. Left out, they would come from the model's generation config.
            "top_k": options.top_k or -1,
            "min_p": 0.0,
            "repetition_penalty": 1.0,
            "stop_token_ids": list(options.end_ids),
            "skip_special_tokens": False,
            "return_token_ids": True,
        }
        if options.stops:
            body |= {"stop": list(options.stops.strings), "include_stop_str_in_output": True}
        completion = self._read(self._call("POST", "completions", body), options)
        # A server may send more than it should, or know no stop strings.
        if options.stops and (length := options.length_at_end(completion.ids)):
            return Completion(completion.ids[:length], completion.logprobs[:length], True)
        return completion

    def _room_for(self, row: Row) -> int:
        """The server refuses a request that could outgrow its context, so the completion is cut off there."""
        if self.context is None or row.length + row.room <= self.context:
            return row.room
        limit = f"The server's max_model_len is {self.context:,} tokens"
        if row.length >= self.context and not row.ids:
            raise AapoError(f"{limit}, and a prompt has {row.length:,}. Raise it, or lower max_prompt_length.")
        warn_once(f"{limit}, so completions are cut off there, before max_completion_length.")
        return self.context - row.length

    def _read(self, replies: list[Any], options: SamplingParams) -> Completion:
        try:
            parts = [choice for reply in replies for choice in reply["choices"]]
            finished = [part["finish_reason"] for part in parts if part.get("finish_reason")][-1] == "stop"
            if ids := [token for part in parts for token in part.get("token_ids") or []]:
                logprobs = [
                    value for part in parts for value in (part.get("logprobs") or {}).get("token_logprobs") or []
                ]
                return Completion(ids, logprobs, finished)
            ids = self.tokenizer("".join(part["text"] for part in parts), add_special_tokens=False)["input_ids"]
        except (AttributeError, LookupError, TypeError, ValueError):
            raise self._not_compatible(replies) from None
        return Completion([*ids, *options.end_ids[:1]] if finished else ids, [], finished)

    def _choose_model(self, wanted: str | None) -> dict[str, Any]:
        replies = self._call("GET", "models")
        try:
            cards = {card["id"]: card for card in replies[0]["data"]}
        except (LookupError, TypeError):
            raise self._not_compatible(replies) from None
        if wanted is None and len(cards) == 1:
            return next(iter(cards.values()))
        if wanted not in cards:
            raise AapoError(f"Set server_model to one of the models at {self.url}: {', '.join(cards)}.")
        return cards[wanted]

    def _call(self, method: str, path: str, body: dict[str, Any] | None = None) -> list[Any]:
        """The events of a streamed reply, or the one body of any other."""
        failures = 0
        while True:
            asked_pause = 0.0
            try:
                return self._try(method, f"{self.url}/{path}", body)
            except (httpx.HTTPError, httpx.InvalidURL) as error:
                cause = summarise(error)
                # A request may wait its turn for longer than the time-out, behind others that are being answered.
                is_queued = isinstance(error, httpx.ReadTimeout) and time.monotonic() - self.last_event < self.timeout
                failures += not is_queued
            except _Refusal as refusal:
                cause, asked_pause = str(refusal), refusal.seconds_to_wait
                if refusal.status not in _RETRY_STATUSES:
                    raise AapoError(
                        f"The server at {self.url} refused a request ({cause}). Check its settings."
                    ) from None
                failures += 1
            retries = self.retries if self.has_answered else min(self.retries, _RETRIES_OF_A_FIRST_CONNECTION)
            pause = max(asked_pause, min(_FIRST_PAUSE_SECONDS * 2 ** (failures - 1), _LONGEST_PAUSE_SECONDS))
            if failures > retries or not self._wait(pause, cause):
                raise AapoError(
                    f"The server at {self.url} failed {failures} times ({cause}). Check that it is up, or raise "
                    "server_timeout or server_retries. The same command goes on from here."
                )

    def _wait(self, seconds: float, cause: str) -> bool:
        """Returns False if the sampler was closed meanwhile. Requests fail together, so few of them say so."""
        if time.monotonic() - self.last_notice > _LONGEST_PAUSE_SECONDS / 2:
            self.last_notice = time.monotonic()
            notice(f"A request to {self.url} failed ({cause}). Trying again in {seconds:.0f} s.")
        return not self.closed.wait(seconds)

    def _try(self, method: str, url: str, body: dict[str, Any] | None) -> list[Any]:
        with self.client.stream(method, url, json=body) as response:
            self.has_answered = True
            if not response.is_success:
                text = response.read().decode(errors="replace")
                raise _Refusal(response.status_code, text, response.headers.get("retry-after"))
            if "text/event-stream" not in response.headers.get("content-type", ""):
                return [self._parse(response.read())]
            events, is_whole = [], False
            for data in _event_data(response):
                self.last_event = time.monotonic()
                if data == b"[DONE]":
                    is_whole = True
                    continue
                events.append(event := self._parse(data))
                if fault := event.get("error"):
                    status = fault.get("code") if isinstance(fault, dict) else None
                    raise _Refusal(status if isinstance(status, int) else 500, str(fault))
                is_whole |= any(choice.get("finish_reason") for choice in event.get("choices") or [])
            if not is_whole:
                raise httpx.ReadError("the reply broke off")
            return events

    def _parse(self, data: bytes) -> dict[str, Any]:
        with suppress(ValueError):
            if isinstance(parsed := json.loads(data), dict):
                return parsed
        raise self._not_compatible(data.decode(errors="replace"))

    def _not_compatible(self, reply: object) -> AapoError:
        return AapoError(f"{self.url} did not reply as OpenAI's API does: {reply!r:.120}. Check server_url.")


def _event_data(response: httpx.Response) -> Iterator[bytes]:
    """httpx's own `iter_lines` would also split at Unicode's line breaks, which a model may write."""
    rest = b""
    for chunk in response.iter_bytes():
        *lines, rest = (rest + chunk).split(b"\n")
        yield from (data for line in lines if line.startswith(b"data:") and (data := line[5:].strip()))
