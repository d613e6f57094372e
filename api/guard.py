"""What every request passes first: the loopback rules, and a path fit for routing."""

import re
from collections.abc import Callable
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from adapters.ports import is_loopback


class Guard:
    def __init__(self, app: ASGIApp, has_key: bool, error_at: Callable[[str, int, str], Response]) -> None:
        self._app, self._has_key, self._error_at = app, has_key, error_at

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        if not self._has_key and (header := _foreign_header(Headers(scope=scope))):
            if scope["type"] == "websocket":
                return await send({"type": "websocket.close", "code": 1008})
            detail = f"With no API key, a foreign `{header}` is refused. Use 127.0.0.1, or set `orchestrator.api_key`."
            return await self._error_at(scope["path"], 403, detail)(scope, receive, send)
        # Routes match the path as it was sent, because an id may hold a slash.
        path = re.sub("/{2,}", "/", scope["raw_path"].decode("latin-1"))
        await self._app({**scope, "path": path.rstrip("/") or "/"}, receive, send)


def _foreign_header(headers: Headers) -> str | None:
    """These routes run commands, so no web page may reach them: not by its origin, nor by rebinding its name."""
    host = headers.get("host", "")
    try:
        if "@" in host or not is_loopback(urlsplit(f"//{host}").hostname or ""):
            return "Host"
    except ValueError:
        return "Host"
    return "Origin" if headers.get("origin", f"http://{host}").lower() != f"http://{host}".lower() else None
