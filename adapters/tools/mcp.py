"""An MCP server, as a program or at a URL. One connection serves all calls, and is made again after a failure."""

import asyncio
import contextlib
import json
import time
from typing import TYPE_CHECKING, Any

from adapters.concurrency import finish, first_of, in_thread
from adapters.tools.tool_source import Outcome, ToolSource
from domain.llm import messages

if TYPE_CHECKING:
    from mcp import Client

_LEAST_START_SECONDS, _MOST_START_SECONDS = 30, 60  # the wait comes out of an invocation's own time
_LATE_SECONDS = 120  # how much longer a start may take, once agents have stopped waiting for it


class McpServer(ToolSource):
    _keeper: asyncio.Task[None] | None = None
    _wait_until = 0.0
    _connection: "asyncio.Future[tuple[Client, list[messages.Tool]]]"

    @property
    def _start_seconds(self) -> float:
        return max(_LEAST_START_SECONDS, min(self.settings.timeout_seconds, _MOST_START_SECONDS))

    async def offer(self) -> list[messages.Tool]:
        tools = (await self._connected())[1]
        return [
            tool for tool in tools if self.settings.only is None or tool.name in self.settings.only
        ]

    async def call(self, name: str, arguments: dict[str, Any]) -> Outcome:
        from mcp import MCPError, types

        client, _ = await self._connected()
        try:
            result = await client.call_tool(name, arguments)
        except Exception as error:
            if not isinstance(error, MCPError) or error.code == types.CONNECTION_CLOSED:
                await self.aclose()
            raise
        parts = [
            part.text if isinstance(part, types.TextContent) else f"[{part.type} left out]"
            for part in result.content
        ]
        text = "\n".join(parts) if parts else json.dumps(result.structured_content or "")
        return Outcome.of(text.encode(errors="replace"), "It failed." if result.is_error else None)

    async def aclose(self) -> None:
        if keeper := self._keeper:
            self._keeper = None
            keeper.cancel()
            await finish(asyncio.gather(keeper, return_exceptions=True))

    async def _connected(self) -> "tuple[Client, list[messages.Tool]]":
        """Return the connection and its tools, starting the server if need be.

        All callers share one deadline, so a late server holds nobody up twice. Its start goes on.
        """
        # The import takes a second or more, which is not the server's time. Most configs never need it.
        await in_thread(__import__, "mcp")
        if self._keeper is None or self._keeper.done():
            self._connection = asyncio.get_running_loop().create_future()
            self._keeper = asyncio.create_task(self._keep(self._connection))
            self._wait_until = time.monotonic() + self._start_seconds
        connection = self._connection
        await first_of(connection, timeout=max(self._wait_until - time.monotonic(), 0))
        if not connection.done():
            raise TimeoutError(f"It has not started within {self._start_seconds:g} s.")
        return connection.result()

    async def _keep(self, connection: "asyncio.Future[tuple[Client, list[messages.Tool]]]") -> None:
        """The SDK must be entered and left in one and the same task."""
        failure: BaseException = ConnectionError("it was closed")
        try:
            async with contextlib.AsyncExitStack() as stack:
                client = await stack.enter_async_context(await self._client(stack))
                connection.set_result((client, await _tools_of(client)))
                await asyncio.Event().wait()
        except Exception as error:
            failure = error
        finally:
            if not connection.done():
                connection.set_exception(failure)
                connection.exception()

    async def _client(self, stack: contextlib.AsyncExitStack) -> "Client":
        import httpx2
        from mcp import Client, StdioServerParameters
        from mcp.client.streamable_http import streamable_http_client

        settings = self.settings
        patience = self._start_seconds + _LATE_SECONDS  # for the start; the toolbox times each call
        if settings.url:
            http = await stack.enter_async_context(
                httpx2.AsyncClient(headers=settings.headers, timeout=patience)
            )
            return Client(
                streamable_http_client(settings.url, http_client=http),
                read_timeout_seconds=patience,
            )
        program = StdioServerParameters(
            command=settings.command[0], args=list(settings.command[1:]), env=settings.env
        )
        return Client(program, read_timeout_seconds=patience)


async def _tools_of(client: "Client") -> list[messages.Tool]:
    tools, cursor = list[messages.Tool](), None
    while True:
        page = await client.list_tools(cursor=cursor)
        tools += [
            messages.Tool(
                name=one.name, description=one.description or "", parameters=one.input_schema
            )
            for one in page.tools
        ]
        if not (cursor := page.next_cursor):
            return tools
