"""Keeps a client from holding the server's memory or connections with a request it never ends."""

import asyncio
from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from api.errors import problem
from domain.config import Limits


def limited_protocol(limits: Limits) -> type[asyncio.Protocol]:
    """Returns uvicorn's HTTP protocol with the config's limits, which uvicorn itself lacks."""
    return type("LimitedProtocol", (_LimitedProtocol,), {"limits": limits})


class _LimitedProtocol(HttpToolsProtocol):
    """A connection that is closed if its headers are too large, or its request is too slow.

    The headers have `idle_seconds` in all, and a body has that long for each piece.
    """

    limits: Limits

    _header_bytes = 0  # read since the last piece of a body, so that trailers count too
    _is_in_head = False
    _is_in_body = False
    _was_paused = False
    _timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._restart_timer()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_timer()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        while data:
            room = self.limits.header_bytes - self._header_bytes
            if room <= 0:
                return self._refuse_headers()
            piece, data = data[:room], data[room:]
            self._header_bytes += len(piece)
            super().data_received(piece)
            if self.transport.is_closing() or self.transport.get_protocol() is not self:
                return self._stop_timer()  # it was refused, or has become a WebSocket
        awaits_headers = self._is_in_head or self._header_bytes or not self._is_answering
        if self._is_in_body or (awaits_headers and not self._timer):
            self._restart_timer()

    def on_message_begin(self) -> None:
        self._is_in_head = True
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._header_bytes = 0
        self._is_in_head = False
        self._is_in_body = True
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._header_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._header_bytes = 0
        self._is_in_body = False
        self._stop_timer()
        super().on_message_complete()

    @property
    def _is_answering(self) -> bool:
        return self.cycle is not None and not self.cycle.response_complete

    def _restart_timer(self) -> None:
        self._stop_timer()
        self._timer = self.loop.call_later(self.limits.idle_seconds, self._time_out)

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None

    def _time_out(self) -> None:
        """Closes the connection, unless it is the server that has kept the client waiting."""
        is_paused = self._is_answering and (
            not self._is_in_body or self.flow.read_paused or self.cycle.waiting_for_100_continue
        )
        # After a pause, the client gets a whole period to go on in.
        if is_paused or self._was_paused:
            self._restart_timer()
        else:
            self.transport.close()
        self._was_paused = is_paused

    def _refuse_headers(self) -> None:
        limit = self.limits.header_bytes
        detail = f"The headers are over the limit of {limit:,} bytes (`limits.header_bytes`)."
        answer = problem(431, detail)
        lines = [b"HTTP/1.1 431 Request Header Fields Too Large", b"connection: close"]
        lines += [b"%s: %s" % header for header in answer.raw_headers]
        if not self._is_answering:
            self.transport.write(b"\r\n".join([*lines, b"", answer.body]))
        self.transport.close()
