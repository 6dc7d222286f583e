"""The tools of an MCP server, which is either started as a command or reached at a URL."""

import asyncio
import os
import shlex
import shutil
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AsyncExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from aapo.data.messages import ToolSchema
from aapo.errors import AapoError, summarise_error
from aapo.tools.arguments import ToolServerLostError
from aapo.tools.schema_tools import normalise_schema
from aapo.user_code.event_loop import submit_awaitable

MCP_PREFIX = "mcp:"
_KEY_VARIABLE = "AAPO_MCP_API_KEY"
_CLOSE_SECONDS = 10

# Each has the future of its task, and a future whose result tells that task to end.
_open_sessions: list[tuple[Future[None], Future[None]]] = []


@contextmanager
def closing_mcp_servers() -> Iterator[None]:
    """When the block ends, close the MCP sessions that were opened in it, and wait for their servers to exit.

    Only servers that were started as a command exit, and each is waited for at most `_CLOSE_SECONDS`.
    """
    num_before = len(_open_sessions)
    try:
        yield
    finally:
        while len(_open_sessions) > num_before:
            session, should_end = _open_sessions.pop()
            should_end.set_result(None)
            wait([session], _CLOSE_SECONDS)


def is_mcp_entry(entry: object) -> bool:
    return isinstance(entry, str) and entry.startswith(MCP_PREFIX)


def portable_mcp_entry(entry: str) -> str:
    """Return the entry with each file in its command as an absolute path, so that it works from any folder."""
    target = entry.removeprefix(MCP_PREFIX).strip()
    if _is_url(target):
        return entry
    words = [str(Path(word).absolute()) if os.path.isfile(word) else word for word in _split_command(target)]
    return MCP_PREFIX + shlex.join(words)


class McpServer:
    """One session with a server, which all rollouts share. `closing_mcp_servers` ends it."""

    def __init__(self, entry: str, timeout: float) -> None:
        target = self._target = entry.removeprefix(MCP_PREFIX).strip()
        if not _is_url(target) and _split_command(target)[0].endswith(".py") and not shutil.which(target.split()[0]):
            raise AapoError(f"The tool {entry} needs a program to run it. Write it as 'mcp:python {target}'.")
        if _is_url(target) and ("@" in urlsplit(target).netloc or "?" in target):
            raise AapoError(f"An MCP server's URL is stored, so it may hold no password or query. Use {_KEY_VARIABLE}.")
        connected: Future[tuple[Any, list[Any]]] = Future()
        should_end: Future[None] = Future()
        session = submit_awaitable(_run_session(target, connected, should_end))
        _open_sessions.append((session, should_end))
        wait([connected, session], timeout, return_when=FIRST_COMPLETED)
        if not connected.done():
            raise _connection_error(target, session, timeout)
        self._client, listed = connected.result()
        if not listed:
            raise AapoError(f"The MCP server {target} lists no tools. Remove it from tools.")
        self.schemas: list[ToolSchema] = [
            normalise_schema({"name": tool.name, "description": tool.description, "parameters": tool.input_schema})
            for tool in listed
        ]

    def function(self, name: str) -> Callable[..., Any]:
        """Return an async function that calls this tool, and returns its text or raises its error."""

        async def call(**arguments: Any) -> str:
            try:
                result = await self._client.call_tool(name, arguments)
            except Exception:
                await self._require_alive()
                raise
            texts = [_block_text(block) for block in result.content]
            text = "\n".join(texts) if texts or result.structured_content is None else str(result.structured_content)
            if result.is_error:
                raise RuntimeError(text)
            return text

        return call

    async def _require_alive(self) -> None:
        """Raise ToolServerLostError, which stops the job, if the server cannot even list its tools.

        The model would otherwise go on learning from the server's errors.
        """
        try:
            await self._client.session.list_tools()
        except Exception as error:
            raise ToolServerLostError(
                f"The MCP server {self._target} no longer answers ({summarise_error(error)}). "
                "Check it, and run the same command again."
            ) from None


async def _run_session(target: str, connected: Future[tuple[Any, list[Any]]], should_end: Future[None]) -> None:
    """Connect to the server, put its client and tools in `connected`, and stay connected until `should_end` is set.

    This is one task because the SDK needs the same task to open and close a session.
    """
    from mcp import Client

    async with AsyncExitStack() as stack:
        client = await stack.enter_async_context(Client(await _make_transport(target, stack)))
        page = await client.list_tools()
        tools = list(page.tools)
        while page.next_cursor:
            page = await client.list_tools(cursor=page.next_cursor)
            tools += page.tools
        connected.set_result((client, tools))
        await asyncio.shield(asyncio.wrap_future(should_end))


async def _make_transport(target: str, stack: AsyncExitStack) -> Any:
    """Return the MCP transport for `target`: stdio for a command, or HTTP for a URL, whose client `stack` closes."""
    import httpx2
    from mcp import StdioServerParameters, stdio_client
    from mcp.client.streamable_http import streamable_http_client

    if not _is_url(target):
        program, *arguments = _split_command(target)
        parameters = StdioServerParameters(command=program, args=arguments, env=dict(os.environ))
        return stdio_client(parameters, sys.__stderr__ or sys.stderr)  # A notebook's sys.stderr is not a real file.
    key = os.environ.get(_KEY_VARIABLE)
    http_client = httpx2.AsyncClient(
        headers={"Authorization": f"Bearer {key}"} if key else {},
        timeout=None,  # Each call has tool_timeout.
        trust_env=urlsplit(target).hostname not in ("localhost", "127.0.0.1", "::1"),
    )
    # One dropped connection then fails only its own call.
    return streamable_http_client(
        target, http_client=await stack.enter_async_context(http_client), keep_open_on_network_error=True
    )


def _connection_error(target: str, session: Future[None], timeout: float) -> AapoError:
    """Return the error that explains why the session did not connect, and cancel the session if it is still trying."""
    if not session.done():
        session.cancel()
        return AapoError(
            f"The MCP server {target} did not list its tools in {timeout:g} s. Check it, or raise tool_timeout."
        )
    error = session.exception()
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, ImportError):
        return AapoError("MCP servers need version 2 of the mcp package. Install it with: pip install 'aapo[mcp]'")
    assert error is not None
    advice = f"Check the URL, and any key in {_KEY_VARIABLE}." if _is_url(target) else "Check that the command runs."
    return AapoError(f"The MCP server {target} cannot be used ({summarise_error(error)}). {advice}")


def _block_text(block: Any) -> str:
    """Return the text of one block of a result. The model cannot read a picture or a sound, so those are only named."""
    text = getattr(getattr(block, "resource", block), "text", None)
    return f"[{block.type}]" if text is None else text


def _is_url(target: str) -> bool:
    return target.startswith(("http://", "https://"))


def _split_command(target: str) -> list[str]:
    """Split a command into words as a shell does. Raise AapoError if it is empty or cannot be split."""
    with suppress(ValueError):
        if words := shlex.split(target):
            return words
    raise AapoError(f"The tool {MCP_PREFIX}{target} must hold a URL or a command, as in 'mcp:python server.py'.")
