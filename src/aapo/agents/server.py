"""The HTTP server that agents' clients talk to. It listens on loopback only, and each rollout has its own key."""

import json
import os
import secrets
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer

from aapo.agents import chat_api
from aapo.agents.chat_api import ChatRequest, Choice, JsonObject, RequestError

# This answers one rollout's requests. It is called on the connection's thread, and returns when the model is done.
Responder = Callable[[ChatRequest], list[Choice]]

_SHUTDOWN_POLL_SECONDS = 0.01
_WANTED_OPEN_FILES = 65536


class ChatServer(ThreadingTCPServer):
    """Serves /v1/chat/completions and /v1/models, with a thread for each connection."""

    daemon_threads = True
    block_on_close = False
    request_queue_size = socket.SOMAXCONN  # All rollouts connect at once.

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_address[1]}/v1"
        self.responders: dict[str, Responder] = {}

    def add_key(self, responder: Responder) -> str:
        """Return a new API key, whose requests go to this responder."""
        key = f"aapo-{secrets.token_hex(16)}"
        self.responders[key] = responder
        return key


@contextmanager
def serving_chat() -> Iterator[ChatServer]:
    """Run a server on a free port inside the block."""
    with _many_open_files(), ChatServer() as server:
        threading.Thread(target=server.serve_forever, args=[_SHUTDOWN_POLL_SECONDS], daemon=True).start()
        try:
            yield server
        finally:
            server.responders.clear()
            server.shutdown()


@contextmanager
def _many_open_files() -> Iterator[None]:
    """Raise the limit on open files inside the block. Each rollout holds both ends of a connection."""
    if os.name != "posix":
        yield
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _WANTED_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _WANTED_OPEN_FILES)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


class _Handler(BaseHTTPRequestHandler):
    server: ChatServer
    protocol_version = "HTTP/1.1"  # A rollout keeps its connection from turn to turn.
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        """Answer /v1/models with the list of models, or send an error for an unknown key or any other path."""
        if self._authorise("/v1/models"):
            self._send_json(200, chat_api.models_json())

    def do_POST(self) -> None:
        """Answer /v1/chat/completions through the responder of the request's key, or send an error response.

        A streamed answer is sent all at once, when the model has finished.
        """
        length = self.headers.get("Content-Length", "")
        data = self.rfile.read(int(length)) if length.isdecimal() else b""
        responder = self._authorise("/v1/chat/completions")
        if responder is None:
            return
        try:
            request = chat_api.read_request(data)
            choices = responder(request)
        except RequestError as error:
            self._send_json(400, chat_api.error_json(str(error), error.code))
            return
        if request.is_streamed:
            events = [*map(json.dumps, chat_api.chunks_json(request, choices)), "[DONE]"]
            self._send(200, "text/event-stream", "".join(f"data: {event}\n\n" for event in events))
        else:
            self._send_json(200, chat_api.completion_json(request, choices))

    def handle(self) -> None:
        """Serve the connection's requests, and end quietly if the client disconnects."""
        with suppress(ConnectionError):  # An agent may give up on a request.
            super().handle()

    def log_message(self, format: str, *args: object) -> None:
        """Log nothing, since the agent is told of every error."""

    def _authorise(self, path: str) -> Responder | None:
        """Return the responder of the request's API key.

        If the key is unknown or the request is not for `path`, send an error response and return None.
        """
        responder = self.server.responders.get(self.headers.get("Authorization", "").removeprefix("Bearer "))
        if responder is None:
            self._send_json(401, chat_api.error_json("Use this rollout's client.api_key.", "invalid_api_key"))
        elif self.path.partition("?")[0] != path:
            self._send_json(404, chat_api.error_json("Only chat completions are served. Use client.chat.completions."))
            return None
        return responder

    def _send_json(self, status: int, body: JsonObject) -> None:
        self._send(status, "application/json", json.dumps(body))

    def _send(self, status: int, content_type: str, text: str) -> None:
        data = text.encode()
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)
