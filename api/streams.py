"""Streams a response, and cleans up after it."""

from collections.abc import AsyncGenerator, Awaitable, Callable

from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from adapters.concurrency import run_to_completion

_HEADERS = {"Cache-Control": "no-cache", "X-Content-Type-Options": "nosniff"}


class ClosingStream(StreamingResponse):
    """A streaming response that always closes its generator, and then calls `afterwards`.

    It does so even if the client leaves before the first byte.
    """

    def __init__(
        self,
        chunks: AsyncGenerator[bytes],
        media_type: str,
        afterwards: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        super().__init__(chunks, media_type=media_type, headers=_HEADERS)
        self._chunks = chunks
        self._afterwards = afterwards

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            await run_to_completion(self._close())

    async def _close(self) -> None:
        await self._chunks.aclose()
        if self._afterwards:
            await self._afterwards()
