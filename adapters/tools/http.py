"""An HTTP endpoint. An argument fills its `{placeholder}` in the URL; the rest go in the query or a JSON body."""

import json
import re
from typing import Any
from urllib.parse import quote

import httpx

from adapters.tools.tool_source import LONGEST_OUTPUT, Outcome, ToolSource
from domain.errors import BadInput


class HttpTool(ToolSource):
    _client: httpx.AsyncClient | None = None

    async def call(self, name: str, arguments: dict[str, Any]) -> Outcome:
        template, method = self.settings.url or "", self.settings.method.upper()
        url = httpx.URL(re.sub(r"\{(\w+)\}", lambda found: _segment(found[1], arguments), template))
        rest = {key: value for key, value in arguments.items() if f"{{{key}}}" not in template}
        if in_query := method in (
            "GET",
            "DELETE",
        ):  # what the config put in the query is not the model's to change
            url = url.copy_merge_params(
                {key: _text(value) for key, value in rest.items() if key not in url.params}
            )
        self._client, body = self._client or httpx.AsyncClient(timeout=None), bytearray()
        async with self._client.stream(
            method, url, json=None if in_query else rest, headers=self.settings.headers
        ) as answer:
            async for chunk in answer.aiter_bytes():
                body += chunk
                if len(body) > LONGEST_OUTPUT:
                    break
        return Outcome.of(
            bytes(body), None if answer.is_success else f"It answered {answer.status_code}."
        )

    async def aclose(self) -> None:
        if self._client:
            await self._client.aclose()


def _segment(name: str, arguments: dict[str, Any]) -> str:
    if name not in arguments or _text(arguments[name]) in ("", ".", ".."):
        raise BadInput(f"The argument `{name}` is missing, or cannot stand in a URL.")
    return quote(_text(arguments[name]), safe="")


def _text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)
