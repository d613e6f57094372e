"""An outpost's calls to the server. Each is repeated until it is answered, because the server may be restarting."""

import asyncio
import http.client
import json
import shutil
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

_PATIENCE_SECONDS = 30


class AttemptOver(Exception):
    """The server wants no more of this attempt."""


class RequestRejected(Exception):
    """The server will not take this, however often it is sent."""


class ServerClient:
    def __init__(self, url: str, alias: str, key: str) -> None:
        self.url, self._prefix, self._key = url, f"{url}/outpost/{alias}", key
        self._reported: set[int] = set()
        is_local = url.startswith(("http://127.", "http://localhost"))
        self._opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({} if is_local else None)
        )

    async def call(self, path: str, body: bytes | None = None) -> Any:
        return await self._until_answered(path, body, json.load)

    async def download(self, path: str, target: Path) -> None:
        def save(response: Any) -> None:
            with target.open("wb") as file:
                shutil.copyfileobj(response, file)
            if response.length:
                raise ConnectionError("the download was cut short")

        await self._until_answered(path, None, save)

    async def _until_answered(
        self, path: str, body: bytes | None, read: Callable[[IO[bytes]], Any]
    ) -> Any:
        def once() -> Any:
            request = urllib.request.Request(
                self._prefix + path, body, {"Authorization": f"Bearer {self._key}"}
            )
            with self._opener.open(request, timeout=_PATIENCE_SECONDS) as response:
                return read(response)

        pause = 0.1
        while True:
            try:
                return await asyncio.to_thread(once)
            except urllib.error.HTTPError as error:
                with error:
                    if error.code == 410:
                        raise AttemptOver from None
                    if error.code in (400, 409, 413, 422):
                        raise RequestRejected(error.read(1000).decode(errors="replace")) from None
                    if error.code < 500 and error.code not in self._reported:
                        self._reported.add(error.code)
                        print(
                            f"{self._prefix} answers {error.code}. Check `public_url` and any proxy.",
                            flush=True,
                        )
            except (OSError, ValueError, http.client.HTTPException):
                pass
            await asyncio.sleep(pause := min(2 * pause, 2))
