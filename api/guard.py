"""What every request passes first: the loopback rules, and a path fit for routing."""

import re
from collections.abc import Callable, Sequence
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from adapters.ports import is_loopback
from domain.config import Orchestrator

_CORRELATION = "X-Correlation-ID"


class Guard:
    def __init__(
        self, app: ASGIApp, settings: Orchestrator, error_at: Callable[[str, int, str], Response]
    ) -> None:
        self._app, self._settings, self._error_at = app, settings, error_at

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        if correlation := Headers(scope=scope).get(_CORRELATION):
            send = _echoing(send, correlation)
        if not self._settings.api_key and (
            remedy := _foreign(Headers(scope=scope), self._settings.cors_origins)
        ):
            if scope["type"] == "websocket":
                return await send({"type": "websocket.close", "code": 1008})
            return await self._error_at(scope["path"], 403, f"With no API key, a foreign {remedy}")(
                scope, receive, send
            )
        # Routes match the path as it was sent, because an id may hold a slash.
        path = re.sub("/{2,}", "/", scope["raw_path"].decode("latin-1"))
        await self._app({**scope, "path": path.rstrip("/") or "/"}, receive, send)


def _echoing(send: Send, correlation: str) -> Send:
    async def echo(message: Message) -> None:
        if message["type"] == "http.response.start":
            MutableHeaders(scope=message)[_CORRELATION] = correlation
        await send(message)

    return echo


def may_be_a_page(headers: Headers, settings: Orchestrator) -> bool:
    """A page can point a public name of its own at this server, but no address and no name without a dot."""
    name = re.sub(r":\d+$", "", headers.get("host", "").lower())
    is_own = (
        re.fullmatch(r"[\w-]+|[\d.]+|\[.*\]", name)
        or name == urlsplit(settings.public_url or "").hostname
    )
    return not is_own or _is_foreign_origin(headers, settings.cors_origins)


def _is_foreign_origin(headers: Headers, allowed: Sequence[str]) -> bool:
    own = (f"{scheme}://{headers.get('host', '')}".lower() for scheme in ("http", "https"))
    return (
        "origin" in headers
        and "*" not in allowed
        and headers["origin"].lower() not in (*own, *allowed)
    )


def _foreign(headers: Headers, allowed: Sequence[str]) -> str | None:
    """These routes run commands, so no web page may reach them: not by its origin, nor by rebinding its name."""
    host = headers.get("host", "")
    try:
        is_own = "@" not in host and is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        is_own = False
    if not is_own:
        return "`Host` is refused. Use 127.0.0.1, or set `orchestrator.api_key`."
    return (
        "`Origin` is refused. List it in `orchestrator.cors_origins`."
        if _is_foreign_origin(headers, allowed)
        else None
    )
