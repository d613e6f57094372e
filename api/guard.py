"""Keeps web pages away from a server that has no API key, and tidies each request's path."""

import functools
import re
from collections.abc import Callable, Sequence
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.status import WS_1008_POLICY_VIOLATION
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from adapters.tcp_ports import is_loopback
from domain.config import Orchestrator

_CORRELATION_HEADER = "X-Correlation-ID"


class Guard:
    """The ASGI middleware that every request passes before it is routed."""

    def __init__(
        self,
        app: ASGIApp,
        settings: Orchestrator,
        error_at: Callable[[str, int, str], Response],
        has_sso: bool = False,
    ) -> None:
        self._needs_sign_in = bool(settings.api_key) or has_sso
        self._app = app
        self._settings = settings
        self._error_at = error_at

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        if correlation_id := headers.get(_CORRELATION_HEADER):
            send = _with_correlation_id(send, correlation_id)
        if not self._needs_sign_in and (
            reason := _why_refused(headers, self._settings.cors_origins)
        ):
            if scope["type"] == "websocket":
                return await send({"type": "websocket.close", "code": WS_1008_POLICY_VIOLATION})
            refusal = self._error_at(scope["path"], 403, f"With no API key, a foreign {reason}")
            return await refusal(scope, receive, send)
        # Routes match the path before it is unquoted, because an id may hold a slash.
        path = re.sub("/{2,}", "/", scope["raw_path"].decode("latin-1"))
        path = path.rstrip("/") or "/"
        await self._app({**scope, "path": path}, receive, send)


def may_be_a_page(headers: Headers, settings: Orchestrator) -> bool:
    """Tells whether the request could come from a web page that the config does not name.

    A page can point a public DNS name of its own at this server. It cannot do so with an IP
    address, or with a name that has no dot.
    """
    host = re.sub(r":\d+$", "", headers.get("host", "").lower())
    is_address_or_dotless = re.fullmatch(r"[\w-]+|[\d.]+|\[.*\]", host)
    if is_address_or_dotless or host == urlsplit(settings.public_url or "").hostname:
        return _is_foreign_origin(headers, settings.cors_origins)
    return True


def _with_correlation_id(send: Send, correlation_id: str) -> Send:
    """Returns a `send` that echoes the request's correlation id in the response."""

    async def send_with_id(message: Message) -> None:
        if message["type"] == "http.response.start":
            MutableHeaders(scope=message)[_CORRELATION_HEADER] = correlation_id
        await send(message)

    return send_with_id


def _is_foreign_origin(headers: Headers, allowed: Sequence[str]) -> bool:
    if "origin" not in headers or "*" in allowed:
        return False
    host = headers.get("host", "").lower()
    return headers["origin"].lower() not in (f"http://{host}", f"https://{host}", *allowed)


def _why_refused(headers: Headers, allowed_origins: Sequence[str]) -> str | None:
    """Says why a server with no API key refuses this request, or returns None if it does not.

    The routes run commands, so no web page may reach them: neither from its own origin, nor by
    rebinding its DNS name to this machine.
    """
    if not _is_loopback_host(headers.get("host", "")):
        return "`Host` is refused. Use 127.0.0.1, or set `orchestrator.api_key`."
    if _is_foreign_origin(headers, allowed_origins):
        return "`Origin` is refused. List it in `orchestrator.cors_origins`."
    return None


@functools.lru_cache(maxsize=16)  # every request asks, and parsing an address is slow
def _is_loopback_host(host: str) -> bool:
    try:
        return "@" not in host and is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False
