"""Makes an outpost's HTTP calls to the server."""

import asyncio
import http.client
import json
import shutil
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from adapters.outpost import protocol

_TIMEOUT_SECONDS = 30


class AttemptOver(Exception):
    """The server has no more work for this attempt's outpost."""


class RequestRejected(Exception):
    """The server will not accept this request, however often it is sent."""


class ServerClient:
    """A client that retries each call until it is answered, as the server may be restarting."""

    def __init__(self, url: str, alias: str, key: str) -> None:
        self.url = url
        self._prefix = url + protocol.ATTEMPT_ROUTE.format(alias=alias)
        self._key = key
        self._reported_statuses: set[int] = set()
        is_local = url.startswith(("http://127.", "http://localhost"))
        self._opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({} if is_local else None)
        )

    async def call(self, path: str, body: bytes | None = None) -> Any:
        """Sends a GET, or a POST if there is a body, and returns the decoded JSON response."""
        return await self._until_answered(path, body, json.load)

    async def download(self, path: str, target: Path) -> None:
        """Saves the response to a GET in the target file."""

        def save(response: Any) -> None:
            with target.open("wb") as file:
                shutil.copyfileobj(response, file)
            if response.length:
                raise ConnectionError("the download was cut short")

        await self._until_answered(path, None, save)

    async def _until_answered(
        self, path: str, body: bytes | None, read: Callable[[IO[bytes]], Any]
    ) -> Any:
        """Retries the request with backoff, and returns what `read` makes of the response."""

        def request_once() -> Any:
            request = urllib.request.Request(
                self._prefix + path, body, {"Authorization": f"Bearer {self._key}"}
            )
            with self._opener.open(request, timeout=_TIMEOUT_SECONDS) as response:
                return read(response)

        pause = 0.1
        while True:
            try:
                return await asyncio.to_thread(request_once)
            except urllib.error.HTTPError as error:
                with error:
                    self._handle_status(error)
            except (OSError, ValueError, http.client.HTTPException):
                pass
            pause = min(2 * pause, 2)
            await asyncio.sleep(pause)

    def _handle_status(self, error: urllib.error.HTTPError) -> None:
        """Raises if the status is final. Otherwise logs each unexpected status once."""
        if error.code == 410:
            raise AttemptOver from None
        if error.code in (400, 409, 413, 422):
            raise RequestRejected(error.read(1000).decode(errors="replace")) from None
        if error.code < 500 and error.code not in self._reported_statuses:
            self._reported_statuses.add(error.code)
            advice = "Check `public_url` and any proxy."
            print(f"{self._prefix} answers {error.code}. {advice}", flush=True)
