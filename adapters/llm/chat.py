"""Calls to a provider that speaks OpenAI's chat completions, with the usage read off the answer."""

import contextlib
import json
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Any

import httpx

from domain.config import Provider

_TIMEOUT = httpx.Timeout(600, connect=15)
_BYTES_PER_TOKEN = 4


class ProviderError(Exception):
    """The provider could not be reached, or its answer made no sense."""


@dataclass
class Meter:
    """Counts what a call used. Where the provider does not say, the size of the text stands in."""

    model: str
    sent_bytes: int
    received_bytes: int = 0
    reported: tuple[int, int] | None = None
    charged: bool = False

    def read(self, answer: dict[str, Any]) -> None:
        if isinstance(model := answer.get("model"), str) and model.isprintable():
            self.model = model or self.model
        match answer.get("usage"):
            case {"prompt_tokens": int(sent), "completion_tokens": int(received)}:
                self.reported = (sent, received)
        for choice in answer["choices"] if isinstance(answer.get("choices"), list) else ():
            if isinstance(choice, dict) and isinstance(said := choice.get("delta") or choice.get("message"), dict):
                self.received_bytes += sum(len(str(value)) for key, value in said.items() if value and key != "role")

    @property
    def tokens(self) -> tuple[int, int]:
        return self.reported or (
            -(-self.sent_bytes // _BYTES_PER_TOKEN),
            -(-self.received_bytes // _BYTES_PER_TOKEN),
        )


class ChatProviders:
    def __init__(self) -> None:
        self._client: httpx.AsyncClient | None = None

    async def send(self, provider: Provider, body: bytes) -> httpx.Response:
        """Returns once the headers have come. The caller closes the response."""
        if self._client is None:
            from httpx_aiohttp import HttpxAiohttpClient  # 15 MiB that a server with no model never needs

            self._client = HttpxAiohttpClient(timeout=_TIMEOUT, limits=httpx.Limits(max_connections=None))
        headers = {"Content-Type": "application/json"}
        if provider.api_key:
            headers["Authorization"] = f"Bearer {provider.api_key}"
        url = f"{provider.base_url.rstrip('/')}/chat/completions"
        try:
            return await self._client.send(
                self._client.build_request("POST", url, content=body, headers=headers), stream=True
            )
        except httpx.HTTPError as error:
            raise ProviderError(f"cannot be reached: {error or type(error).__name__}") from error

    async def aclose(self) -> None:
        if self._client:
            await self._client.aclose()


async def read_whole(response: httpx.Response) -> bytes:
    try:
        async with contextlib.aclosing(response):
            return await response.aread()
    except httpx.HTTPError as error:
        raise ProviderError(f"broke off its answer: {error or type(error).__name__}") from error


async def read_events(response: httpx.Response) -> AsyncIterator[tuple[bytes, dict[str, Any] | None]]:
    """Each server-sent event as it came, with its data if that is a JSON object."""
    pending = b""
    try:
        async for chunk in response.aiter_bytes():
            *events, pending = (pending + chunk).replace(b"\r\n", b"\n").split(b"\n\n")
            for event in events:
                yield event + b"\n\n", _data(event)
    except httpx.HTTPError as error:
        raise ProviderError(f"broke off its answer: {error or type(error).__name__}") from error
    if pending.strip():
        yield pending.rstrip() + b"\n\n", _data(pending)


def as_object(raw: bytes) -> dict[str, Any] | None:
    try:
        value = json.loads(raw)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def _data(event: bytes) -> dict[str, Any] | None:
    return as_object(b"\n".join(line[5:] for line in event.split(b"\n") if line.startswith(b"data:")))
