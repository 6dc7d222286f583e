"""A real MCP server. With a port as its argument it serves HTTP and wants a key, and otherwise it serves stdio."""

import os
import sys

from mcp.server import MCPServer

server = MCPServer("test")


@server.tool()
def add(a: int, b: int) -> int:
    """Add two numbers."""
    return a + b


@server.tool()
def shout(text: str) -> str:
    """Fail."""
    raise ValueError("too loud")


@server.tool()
def process_id() -> int:
    """Return the server's process id."""
    return os.getpid()


if os.environ.get("CAN_DIE"):

    @server.tool()
    def die() -> int:
        """End the server."""
        os._exit(1)


def require_key(app):
    async def checked(scope, receive, send):
        from starlette.responses import Response

        is_allowed = scope["type"] != "http" or (b"authorization", b"Bearer sesame") in scope["headers"]
        await (app if is_allowed else Response(status_code=401))(scope, receive, send)

    return checked


if __name__ == "__main__":
    if sys.argv[1:]:
        import uvicorn

        uvicorn.run(
            require_key(server.streamable_http_app()), host="127.0.0.1", port=int(sys.argv[1]), log_level="error"
        )
    else:
        server.run()
