"""A streamed answer that cleans up after itself, even if the client leaves before its first byte."""

from collections.abc import AsyncGenerator, Awaitable, Callable

from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from adapters.concurrency import finish

_HEADERS = {"Cache-Control": "no-cache", "X-Content-Type-Options": "nosniff"}


class Streamed(StreamingResponse):
    def __init__(
        self,
        chunks: AsyncGenerator[bytes],
        media_type: str,
        afterwards: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        super().__init__(chunks, media_type=media_type, headers=_HEADERS)
        self._chunks, self._afterwards = chunks, afterwards

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            await finish(self._close())

    async def _close(self) -> None:
        await self._chunks.aclose()
        if self._afterwards:
            await self._afterwards()
