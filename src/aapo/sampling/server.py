"""Sampling from an OpenAI-compatible server that the user names."""

import json
import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import httpx
from urllib3.exceptions import InvalidHeader
from urllib3.util import Retry

from aapo.errors import AapoError, summarise_error
from aapo.models.skeleton import NamedWeights
from aapo.sampling.paused import SequenceSource
from aapo.sampling.sequence import Sequence
from aapo.sampling.turns import TurnByTurnSampler, generate_by_turns
from aapo.sampling.types import Completion, SamplingParams, SequenceOutput, ServerConfig
from aapo.utils.console import notice, warn_once

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

JsonObject = dict[str, Any]

_DEFAULT_CONCURRENCY = 64
_CONNECT_SECONDS = 10
_FIRST_BACKOFF_SECONDS = 1.0
_MAX_BACKOFF_SECONDS = 60.0
_FIRST_CONNECTION_RETRIES = 2  # A wrong address should fail in seconds, not minutes.
_RETRY_STATUSES = {408, 429, 500, 502, 503, 504}


class ServerUnavailableError(AapoError):
    """The server did not answer, or failed, however often it was asked."""


class ServerRefusedError(AapoError):
    """The server is up, but will not serve a request."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


class _StatusError(Exception):
    """The server answered with an error status, and perhaps with a Retry-After header."""

    def __init__(self, status: int, text: str, retry_after: str | None = None) -> None:
        super().__init__(f"status {status}: {text[:300]}")
        self.status = status
        self.retry_after_seconds = 0.0
        if retry_after:
            with suppress(InvalidHeader):
                self.retry_after_seconds = Retry().parse_retry_after(retry_after)


class ServerSampler(TurnByTurnSampler):
    """A `Sampler` that sends each turn of each sequence to a server's /completions, several at a time."""

    def __init__(
        self,
        config: ServerConfig,
        tokenizer: "PreTrainedTokenizerBase",
        concurrency: int | None,
        key: str = "",
        uses_proxy: bool = True,
    ) -> None:
        self.url = config.server_url.rstrip("/")
        check_server_url(self.url)
        address = urlsplit(self.url)
        if not address.path:
            self.url += "/v1"
        self._config = config
        self._tokenizer = tokenizer
        self._concurrency = concurrency or _DEFAULT_CONCURRENCY
        key = key or os.environ.get("AAPO_SERVER_API_KEY", "")
        self._client = httpx.Client(
            headers={"Authorization": f"Bearer {key}"} if key else {},
            timeout=httpx.Timeout(config.server_timeout, connect=min(config.server_timeout, _CONNECT_SECONDS)),
            limits=httpx.Limits(max_connections=None),
            trust_env=uses_proxy and address.hostname not in ("localhost", "127.0.0.1", "::1"),
        )
        self._closed = threading.Event()
        self._has_connected = False
        self._last_event_time = self._last_notice_time = -math.inf
        self.model_card = self._fetch_model_card(config.server_model)
        max_model_len = self.model_card.get("max_model_len")
        self.max_model_len: int | None = max_model_len if isinstance(max_model_len, int) else None

    def load(self, weights: NamedWeights) -> None:
        """Always raise `AapoError`, since this sampler cannot give its server weights."""
        raise AapoError("A server cannot be given weights. Unset server_url.")

    def release(self) -> None:
        """Do nothing, since the server manages its own memory."""

    def close(self) -> None:
        """Close the HTTP client, and make any request that waits to retry give up. The server keeps running."""
        self._closed.set()
        self._client.close()

    def _generate(self, unsent: list[Sequence], paused: SequenceSource) -> Iterator[SequenceOutput]:
        """Sample `unsent` and the sequences that `paused` gives, and yield each one's output as it finishes."""
        return generate_by_turns(unsent, paused, lambda seqs: list(map(self.request_turn, seqs)), self._concurrency)

    def request_turn(self, seq: Sequence, **extra_fields: object) -> Completion:
        """Ask the server for the sequence's next turn, wait for all of it, and return it without changing `seq`.

        `extra_fields` are added to the request's body. If the server's context is full, the turn is empty and cut off.
        """
        params, max_tokens = seq.params, self._max_tokens(seq)
        if max_tokens < 1:
            return Completion([], [], finished=False)
        body = {
            "model": self.model_card["id"],
            "prompt": seq.token_ids,
            "max_tokens": max_tokens,
            "temperature": params.temperature,
            "top_p": params.top_p,
            "seed": seq.turn_seed,
            "logprobs": 0,
            "stream": True,  # The time-out then applies between events, and not to the whole answer.
            # These are vLLM's and SGLang's extensions. Left out, they would come from the model's generation config.
            "top_k": params.top_k or -1,
            "min_p": 0.0,
            "repetition_penalty": 1.0,
            "stop_token_ids": list(params.end_ids),
            "skip_special_tokens": False,
            "return_token_ids": True,
            **extra_fields,
        }
        if params.stops:
            body |= {"stop": list(params.stops.strings), "include_stop_str_in_output": True}
        turn = self._parse_completion(self.send("POST", "completions", body), params)
        # A server may send more than it should, or ignore stop strings.
        if params.stops and (length := params.length_at_first_stop(turn.ids)):
            return Completion(turn.ids[:length], turn.logprobs[:length], finished=True)
        return turn

    def _max_tokens(self, seq: Sequence) -> int:
        """Return the sequence's `tokens_left`, lowered with a warning if they would not fit in the server's context.

        Raise if the prompt alone fills the context.
        """
        if self.max_model_len is None or seq.num_tokens + seq.tokens_left <= self.max_model_len:
            return seq.tokens_left
        limit = f"The server's max_model_len is {self.max_model_len:,} tokens"
        if seq.num_tokens >= self.max_model_len and not seq.completion_ids:
            raise AapoError(f"{limit}, and a prompt has {seq.num_tokens:,}. Raise it, or lower max_prompt_length.")
        warn_once(f"{limit}, so completions are cut off there, before max_completion_length.")
        return self.max_model_len - seq.num_tokens

    def _parse_completion(self, events: list[JsonObject], params: SamplingParams) -> Completion:
        """Join a response's events into a completion.

        If the server sent no token ids, its text is tokenised, and the completion has no log-probabilities.
        """
        try:
            choices = [choice for event in events for choice in event["choices"]]
            finish_reasons = [choice["finish_reason"] for choice in choices if choice.get("finish_reason")]
            finished = finish_reasons[-1] == "stop"
            ids: list[int] = [token for choice in choices for token in choice.get("token_ids") or []]
            if ids:
                logprobs: list[float] = []
                for choice in choices:
                    logprobs += (choice.get("logprobs") or {}).get("token_logprobs") or []
                return Completion(ids, logprobs, finished)
            ids = self._tokenizer("".join(choice["text"] for choice in choices), add_special_tokens=False)["input_ids"]
        except (AttributeError, LookupError, TypeError, ValueError):
            raise self._incompatible_error(events) from None
        return Completion([*ids, *params.end_ids[:1]] if finished else ids, [], finished)

    def _fetch_model_card(self, name: str | None) -> JsonObject:
        """Return the entry of /models with this name. The name may be None if the server has only one model."""
        events = self.send("GET", "models")
        try:
            cards = {card["id"]: card for card in events[0]["data"]}
            bases = [card for card in cards.values() if not card.get("parent")]  # An adapter names its base as parent.
        except (LookupError, TypeError):
            raise self._incompatible_error(events) from None
        if name is None and len(bases) == 1:
            return bases[0]
        if name not in cards:
            raise AapoError(f"Set server_model to one of the models at {self.url}: {', '.join(cards)}.")
        return cards[name]

    def send(self, method: str, path: str, body: JsonObject | None = None) -> list[JsonObject]:
        """Send a request with retries, and return the JSON events of its response, or its JSON body as the only one.

        `path` is under /v1, or starts from the root if it begins with "/". Raise `ServerRefusedError` for a status that
        is not worth retrying, and `ServerUnavailableError` when the retries run out.
        """
        failures = 0
        while True:
            retry_after = 0.0
            try:
                return self._send(method, path, body)
            except (httpx.HTTPError, httpx.InvalidURL) as error:
                cause = summarise_error(error)
                # A request may wait its turn for longer than the time-out, behind others that are being answered.
                is_server_busy = time.monotonic() - self._last_event_time < self._config.server_timeout
                if not (isinstance(error, httpx.ReadTimeout) and is_server_busy):
                    failures += 1
            except _StatusError as error:
                cause = str(error)
                if error.status not in _RETRY_STATUSES:
                    message = f"The server at {self.url} refused a request ({cause}). Check its settings."
                    raise ServerRefusedError(message, error.status) from None
                retry_after = error.retry_after_seconds
                failures += 1
            retries = self._config.server_retries
            if not self._has_connected:
                retries = min(retries, _FIRST_CONNECTION_RETRIES)
            if failures > retries or not self._wait_to_retry(max(retry_after, _backoff_seconds(failures)), cause):
                raise ServerUnavailableError(self._describe_failure(failures, cause))

    def _describe_failure(self, failures: int, cause: str) -> str:
        """Return the message of the `ServerUnavailableError` that is raised when the retries run out."""
        return (
            f"The server at {self.url} failed {failures} times ({cause}). Check that it is up, or raise "
            "server_timeout or server_retries. Run the same command again to continue from here."
        )

    def _wait_to_retry(self, seconds: float, cause: str) -> bool:
        """Wait for `seconds`, and return False if the sampler was closed meanwhile. The user is sometimes told why."""
        # Requests fail together, so only a few of them tell the user.
        if time.monotonic() - self._last_notice_time > _MAX_BACKOFF_SECONDS / 2:
            self._last_notice_time = time.monotonic()
            notice(f"A request to {self.url} failed ({cause}). Trying again in {seconds:.0f} s.")
        return not self._closed.wait(seconds)

    def _send(self, method: str, path: str, body: JsonObject | None) -> list[JsonObject]:
        """Send one request, and return the events of its response. A body that is not streamed is one event."""
        url = self.url.removesuffix("/v1") + path if path.startswith("/") else f"{self.url}/{path}"
        with self._client.stream(method, url, json=body) as response:
            self._has_connected = True
            if not response.is_success:
                text = response.read().decode(errors="replace")
                raise _StatusError(response.status_code, text, response.headers.get("retry-after"))
            if "text/event-stream" in response.headers.get("content-type", ""):
                return self._read_event_stream(response)
            content = response.read()
            # vLLM answers these in plain text.
            return [] if path.endswith("lora_adapter") else [self._parse_json(content)]

    def _read_event_stream(self, response: httpx.Response) -> list[JsonObject]:
        """Return a stream's events, or raise if one of them is an error or the stream breaks off."""
        events = []
        is_complete = False
        for data in _iter_event_data(response):
            self._last_event_time = time.monotonic()
            if data == b"[DONE]":
                is_complete = True
                continue
            event = self._parse_json(data)
            if error := event.get("error"):
                status = error.get("code") if isinstance(error, dict) else None
                raise _StatusError(status if isinstance(status, int) else 500, str(error))
            events.append(event)
            is_complete |= any(choice.get("finish_reason") for choice in event.get("choices") or [])
        if not is_complete:
            raise httpx.ReadError("the reply broke off")
        return events

    def _parse_json(self, data: bytes) -> JsonObject:
        """Return the JSON object in these bytes, or raise `AapoError` if they hold anything else."""
        with suppress(ValueError):
            parsed = json.loads(data)
            if isinstance(parsed, dict):
                return parsed
        raise self._incompatible_error(data.decode(errors="replace"))

    def _incompatible_error(self, reply: object) -> AapoError:
        """Return an error that says that the server does not reply as OpenAI's API does, and quotes the reply."""
        return AapoError(f"{self.url} did not reply as OpenAI's API does: {reply!r:.120}. Check server_url.")


def check_server_url(url: str) -> None:
    """Raise unless the URL is http or https, names a host, and has no user name. The server is not contacted."""
    address = urlsplit(url)
    if address.scheme not in ("http", "https") or not address.hostname or address.username:
        raise AapoError("server_url must look like http://localhost:8000/v1. A key goes in AAPO_SERVER_API_KEY.")


def seconds_of_retries(retries: int) -> float:
    """Return the total number of seconds that a request spends in back-off if it is retried this many times."""
    return sum(_backoff_seconds(failures) for failures in range(1, retries + 1))


def _backoff_seconds(failures: int) -> float:
    """Return the wait before a retry, which is a second after one failure, and doubles with each up to a minute."""
    return min(_FIRST_BACKOFF_SECONDS * 2 ** (failures - 1), _MAX_BACKOFF_SECONDS)


def _iter_event_data(response: httpx.Response) -> Iterator[bytes]:
    """Yield the payload of each "data:" line of a stream of server-sent events.

    httpx's own `iter_lines` would also split at Unicode's line breaks, which a model may write.
    """
    unfinished_line = b""
    for chunk in response.iter_bytes():
        *lines, unfinished_line = (unfinished_line + chunk).split(b"\n")
        payloads = [line.removeprefix(b"data:").strip() for line in lines if line.startswith(b"data:")]
        yield from (payload for payload in payloads if payload)
