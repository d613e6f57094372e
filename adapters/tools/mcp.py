"""The kind of tool that an MCP server provides."""

import asyncio
import contextlib
import json
import time
from typing import TYPE_CHECKING, Any

from adapters.concurrency import first_of, in_thread, run_to_completion
from adapters.tools.tool_source import ToolOutcome, ToolSource
from domain.llm import messages

if TYPE_CHECKING:
    from mcp import Client

# The bounds of an agent's wait for a server to start, which comes out of the invocation's time.
_LEAST_START_SECONDS = 30
_MOST_START_SECONDS = 60
# How much longer a start may take, once agents have stopped waiting for it.
_LATE_SECONDS = 120

_Connection = tuple["Client", list[messages.Tool]]


class McpServer(ToolSource):
    """An MCP server, run as a program or reached at a URL.

    One connection serves all calls, and is made again after a failure.
    """

    _connection_task: asyncio.Task[None] | None = None
    _connection: asyncio.Future[_Connection]
    _start_deadline = 0.0

    @property
    def _start_seconds(self) -> float:
        return max(_LEAST_START_SECONDS, min(self.settings.timeout_seconds, _MOST_START_SECONDS))

    async def offer(self) -> list[messages.Tool]:
        """Returns those of the server's tools that the config allows."""
        _, tools = await self._connect()
        allowed = self.settings.only
        return [tool for tool in tools if allowed is None or tool.name in allowed]

    async def call(self, name: str, arguments: dict[str, Any]) -> ToolOutcome:
        """Calls one of the server's tools, and returns the text of its result."""
        from mcp import MCPError, types

        client, _ = await self._connect()
        try:
            result = await client.call_tool(name, arguments)
        except Exception as error:
            is_still_open = isinstance(error, MCPError) and error.code != types.CONNECTION_CLOSED
            if not is_still_open:
                await self.aclose()
            raise
        parts = [
            part.text if isinstance(part, types.TextContent) else f"[{part.type} left out]"
            for part in result.content
        ]
        text = "\n".join(parts) if parts else json.dumps(result.structured_content or "")
        return ToolOutcome.of(
            text.encode(errors="replace"), "It failed." if result.is_error else None
        )

    async def aclose(self) -> None:
        """Closes the connection. The next call opens a new one."""
        if task := self._connection_task:
            self._connection_task = None
            task.cancel()
            await run_to_completion(asyncio.gather(task, return_exceptions=True))

    async def _connect(self) -> _Connection:
        """Returns the client and the server's tools, starting the server if need be.

        All callers share one deadline, so a late server holds nobody up twice. The start goes on
        after the deadline.
        """
        # The import takes a second or more, which must not count against the server's deadline.
        # Most configs never need it.
        await in_thread(__import__, "mcp")
        if self._connection_task is None or self._connection_task.done():
            self._connection = asyncio.get_running_loop().create_future()
            self._connection_task = asyncio.create_task(self._hold_open(self._connection))
            self._start_deadline = time.monotonic() + self._start_seconds
        connection = self._connection
        await first_of(connection, timeout=max(self._start_deadline - time.monotonic(), 0))
        if not connection.done():
            raise TimeoutError(f"It has not started within {self._start_seconds:g} s.")
        return connection.result()

    async def _hold_open(self, connection: asyncio.Future[_Connection]) -> None:
        """Connects, resolves the future, and keeps the connection open until it is cancelled.

        This is a task of its own, because the SDK's client must be entered and left in one task.
        """
        failure: BaseException = ConnectionError("it was closed")
        try:
            async with contextlib.AsyncExitStack() as stack:
                client = await stack.enter_async_context(await self._new_client(stack))
                tools = await _list_tools(client)
                connection.set_result((client, tools))
                await asyncio.Event().wait()
        except Exception as error:
            failure = error
        finally:
            if not connection.done():
                connection.set_exception(failure)
                connection.exception()  # or asyncio logs the failure when no caller is waiting

    async def _new_client(self, stack: contextlib.AsyncExitStack) -> "Client":
        import httpx2
        from mcp import Client, StdioServerParameters
        from mcp.client.streamable_http import streamable_http_client

        settings = self.settings
        # This timeout is for the start. The toolbox times each call.
        timeout = self._start_seconds + _LATE_SECONDS
        if settings.url:
            http = httpx2.AsyncClient(headers=settings.headers, timeout=timeout)
            await stack.enter_async_context(http)
            transport = streamable_http_client(settings.url, http_client=http)
            return Client(transport, read_timeout_seconds=timeout)
        program = StdioServerParameters(
            command=settings.command[0], args=list(settings.command[1:]), env=settings.env
        )
        return Client(program, read_timeout_seconds=timeout)


async def _list_tools(client: "Client") -> list[messages.Tool]:
    """Returns the tools on all pages of the server's list."""
    tools: list[messages.Tool] = []
    cursor = None
    while True:
        page = await client.list_tools(cursor=cursor)
        tools += [
            messages.Tool(
                name=tool.name, description=tool.description or "", parameters=tool.input_schema
            )
            for tool in page.tools
        ]
        cursor = page.next_cursor
        if not cursor:
            return tools
