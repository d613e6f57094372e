"""The kind of tool that calls an HTTP endpoint."""

import json
import re
from typing import Any
from urllib.parse import quote

import httpx

from adapters.tools.tool_source import LONGEST_OUTPUT, ToolOutcome, ToolSource
from domain.errors import BadInput


class HttpTool(ToolSource):
    """An HTTP endpoint.

    An argument fills the `{placeholder}` of its name in the URL. The other arguments go in the
    query of a GET or a DELETE, and otherwise in a JSON body.
    """

    _client: httpx.AsyncClient | None = None

    async def call(self, name: str, arguments: dict[str, Any]) -> ToolOutcome:
        """Sends the request, and returns the response's body."""
        method = self.settings.method.upper()
        template = self.settings.url or ""
        url = _fill_placeholders(template, arguments)
        others = {key: value for key, value in arguments.items() if f"{{{key}}}" not in template}
        payload = None
        if method in ("GET", "DELETE"):
            # The model may not change what the config put in the query.
            query = {key: _as_text(value) for key, value in others.items() if key not in url.params}
            url = url.copy_merge_params(query)
        else:
            payload = others

        if self._client is None:
            self._client = httpx.AsyncClient(timeout=None)  # the toolbox times each call
        body = bytearray()
        headers = self.settings.headers
        async with self._client.stream(method, url, json=payload, headers=headers) as response:
            async for chunk in response.aiter_bytes():
                body += chunk
                if len(body) > LONGEST_OUTPUT:
                    break
        failure = None if response.is_success else f"It answered {response.status_code}."
        return ToolOutcome.of(bytes(body), failure)

    async def aclose(self) -> None:
        if self._client:
            await self._client.aclose()


def _fill_placeholders(template: str, arguments: dict[str, Any]) -> httpx.URL:
    return httpx.URL(re.sub(r"\{(\w+)\}", lambda match: _segment(match[1], arguments), template))


def _segment(name: str, arguments: dict[str, Any]) -> str:
    """Returns an argument as one segment of a URL, which cannot lead to another path."""
    if name not in arguments or _as_text(arguments[name]) in ("", ".", ".."):
        raise BadInput(f"The argument `{name}` is missing, or cannot stand in a URL.")
    return quote(_as_text(arguments[name]), safe="")


def _as_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)
