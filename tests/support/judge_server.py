"""A stand-in for an OpenAI-compatible chat server, which listens on loopback."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class JudgeServer(ThreadingHTTPServer):
    """Answers each request with `reply(case)`: a text, a (status, text) error, or a dict that is the first choice."""

    daemon_threads, request_queue_size = True, 256

    def __init__(self, reply):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.reply, self.requests, self.keys = reply, [], set()
        self.url = f"http://127.0.0.1:{self.server_port}/v1"

    @property
    def cases(self):
        return [json.loads(request["messages"][-1]["content"]) for request in self.requests]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests.append(request)
        self.server.keys.add(self.headers["Authorization"])
        reply = self.server.reply(json.loads(request["messages"][-1]["content"]))
        if isinstance(reply, str):
            reply = {"finish_reason": "stop", "message": {"role": "assistant", "content": reply}}
        status, body = (reply[0], {"error": reply[1]}) if isinstance(reply, tuple) else (200, {"choices": [reply]})
        content = json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        self.send_header("retry-after-ms", "1")
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


@contextmanager
def serving(reply):
    with JudgeServer(reply) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
