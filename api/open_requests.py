"""Ends open requests early: those of a key that is no longer valid, and all at a shutdown."""

import asyncio
import contextlib
from collections.abc import Callable

from starlette.responses import Response
from starlette.status import WS_1008_POLICY_VIOLATION
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from adapters.store.named_keys import NamedKeys
from domain.errors import Unavailable

_LOOK_SECONDS = 0.1
# By then every API process has looked, so that a revocation holds once it has been answered.
SPREAD_SECONDS = 3 * _LOOK_SECONDS

_CUTOFF = "shiftboss.cutoff"  # a key of the request's scope
_REVOKED = "The key has been revoked, or has expired."
_STOPPED = "The server stopped before it could answer. The request may have taken effect."


class OpenRequests:
    """The requests of this process that were made with named keys, and have not ended."""

    def __init__(self, keys: NamedKeys) -> None:
        self._keys = keys
        self._digests: dict[asyncio.Timeout, str] = {}
        self._has_any = asyncio.Event()

    def add(self, scope: Scope, digest: str) -> None:
        """Has a request cut off once the key with this hash is no longer valid."""
        if cutoff := scope.get(_CUTOFF):
            self._digests[cutoff] = digest
            self._has_any.set()

    def remove(self, cutoff: asyncio.Timeout) -> None:
        """Forgets a request that has ended."""
        self._digests.pop(cutoff, None)

    async def watch(self) -> None:
        """Runs forever, and rereads the keys of the open requests whenever there are any."""
        while await self._has_any.wait():
            await asyncio.sleep(_LOOK_SECONDS)
            if in_use := set(self._digests.values()):
                with contextlib.suppress(Unavailable):
                    self._cut_off(in_use - await self._keys.still_valid(in_use))
            else:
                self._has_any.clear()

    def _cut_off(self, digests: set[str]) -> None:
        for cutoff, digest in list(self._digests.items()):
            if digest in digests:
                del self._digests[cutoff]
                cutoff.reschedule(0)


class Revocable:
    """The ASGI middleware that ends a request properly when it is cut off."""

    def __init__(
        self,
        app: ASGIApp,
        requests: OpenRequests,
        is_closing: Callable[[], bool],
        error_at: Callable[[str, int, str], Response],
    ) -> None:
        self._app = app
        self._requests = requests
        self._is_closing = is_closing
        self._error_at = error_at

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        last_sent: Message = {}

        async def send_and_note(message: Message) -> None:
            nonlocal last_sent
            last_sent = message
            await send(message)

        cutoff = scope[_CUTOFF] = asyncio.timeout(None)
        try:
            async with cutoff:
                await self._app(scope, receive, send_and_note)
        except TimeoutError:
            if not cutoff.expired():
                raise
            await self._end(scope, receive, send, last_sent)
        except asyncio.CancelledError:
            # Uvicorn cancels what outlasts its shutdown, and would then answer 500.
            if not self._is_closing():
                raise
            if scope["type"] == "http" and not last_sent:
                await self._error_at(scope["path"], 503, _STOPPED)(scope, receive, send)
        finally:
            self._requests.remove(cutoff)

    async def _end(self, scope: Scope, receive: Receive, send: Send, last_sent: Message) -> None:
        if scope["type"] == "websocket":
            with contextlib.suppress(OSError, RuntimeError):  # it has just closed
                close = {
                    "type": "websocket.close",
                    "code": WS_1008_POLICY_VIOLATION,
                    "reason": _REVOKED,
                }
                await send(close)
        elif not last_sent:
            await self._error_at(scope["path"], 401, _REVOKED)(scope, receive, send)
        elif last_sent.get("more_body", last_sent["type"] == "http.response.start"):
            await send({"type": "http.response.body"})
