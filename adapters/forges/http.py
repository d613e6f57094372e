"""The HTTP client for one forge.

Calls are made one at a time. Writes are paced, reads are cached by ETag, and a call is retried
only where that is safe.
"""

import asyncio
import contextlib
import copy
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any

import httpx

from adapters.forges.etag_cache import EtagCache
from adapters.forges.rate_limits import RateLimit, WritePacer, is_rate_limit
from adapters.tokens import Token
from domain.errors import TOKEN_REFUSED, ForgeRefusal, ForgeUnavailable
from domain.text import hide, plain, redact, shorten

log = logging.getLogger("shiftboss")

_TRIES = 3
_MAX_PAGES = 1000
_TAIL_BYTES = 32_000
_SHORTEST_TOKEN = 8  # to mask a shorter one would garble ordinary words
_ASK_AGAIN_SECONDS = 600  # a token can be given more permissions


@dataclass(frozen=True)
class ClientSettings:
    """Where a forge's API is, and how to page and pace the calls to it."""

    api_url: str
    headers: dict[str, str]
    page_size: tuple[str, int]  # the parameter's name, and its largest value
    seconds_between_writes: float = 0
    writes_an_hour: int | None = None


class TokenRefused(ForgeUnavailable):
    """An answer of 401. `said` has the forge's own words."""

    def __init__(self, said: str) -> None:
        super().__init__(TOKEN_REFUSED)
        self.said = said


class _TransientError(ForgeUnavailable):
    """A failure after which an immediate retry may succeed."""


class _BrieflyLimited(_TransientError):
    """A rate limit that ends soon enough to wait for."""


class ForgeHttp:
    """A client of one forge's JSON API. Every call can raise ForgeUnavailable or ForgeRefusal."""

    def __init__(
        self, manners: ClientSettings, token: Callable[[], Token], secrets: Sequence[str] = ()
    ) -> None:
        """`secrets` are hidden in every title and body that is written to the forge."""
        self._settings = manners
        self._token = token
        self._secrets = secrets
        self._client = httpx.AsyncClient(
            base_url=manners.api_url,
            headers={"User-Agent": "Shiftboss", **manners.headers},
            timeout=30,
        )
        self._request_lock = asyncio.Lock()
        self._write_lock = asyncio.Lock()
        self._pacer = WritePacer(manners.seconds_between_writes, manners.writes_an_hour)
        self._cache = EtagCache()
        self._limit = RateLimit()
        # By token, and what it was refused.
        self._refused_until: dict[tuple[Token, str], float] = {}

    def with_token(self, token: Callable[[], Token]) -> "ForgeHttp":
        """Returns a client that sends another token, and shares all else with this one."""
        client = copy.copy(self)
        client._token = token
        return client

    async def is_own_app(self, user: str) -> bool:
        """Says whether a user is the App whose tokens this client sends."""
        token = self._token()
        return not isinstance(token, str) and user.lower() == (await token.login()).lower()

    @property
    def api_url(self) -> str:
        return self._settings.api_url

    async def aclose(self) -> None:
        await self._client.aclose()

    async def get(self, path: str, **query: Any) -> Any:
        """Returns the JSON at a path."""
        return _json(await self._read(path, query))

    async def read_by_post(self, path: str, **body: Any) -> Any:
        """Returns the JSON for a POST that changes nothing, and so is retried and not paced."""

        async def post() -> httpx.Response:
            async with self._send(self._client.build_request("POST", path, json=body)) as response:
                await response.aread()
            return response

        return _json(await _with_retries(post))

    async def pages(self, path: str, key: str | None = None, **query: Any) -> list[Any]:
        """Returns the items on all pages of a list. `key` names the list if a page is an object."""
        return await self._read_pages(path, key, query, ends_at_short_page=True)

    async def pages_until_empty(self, path: str) -> list[Any]:
        """Does what `pages` does, for a list in which a short page need not be the last."""
        return await self._read_pages(path, None, {}, ends_at_short_page=False)

    async def pages_if_allowed(self, what: str, path: str, key: str, **query: Any) -> list[Any]:
        """Reads a list that Shiftboss can do without, or returns [] if the forge won't give it.

        A refusal counts against the rate limit, so `what` is then not asked for again for a while.
        """
        asked = (self._token(), what)
        if time.monotonic() < self._refused_until.get(asked, 0):
            return []
        try:
            return await self.pages(path, key, **query)
        except ForgeRefusal as refusal:
            if refusal.status == 404:
                return []
            if refusal.status != 403:
                raise
        if asked not in self._refused_until:
            effect = "A failure that shows only there starts no repair."
            log.warning("The forge's token may not read %s. %s", what, effect)
        self._refused_until[asked] = time.monotonic() + _ASK_AGAIN_SECONDS
        return []

    async def write(self, method: str, path: str, **body: Any) -> Any:
        """Sends a change, and returns the answer's JSON if the answer has a body.

        A write is retried only after a rate limit. After any other failure it may have been done.
        """
        for part in (body, *body.get("comments", ())):
            for field in part.keys() & {"title", "body"}:
                part[field] = hide(part[field], self._secrets)
        async with self._write_lock:
            for _ in range(_TRIES):
                await self._pacer.wait_for_turn()
                request = self._client.build_request(method, path, json=body)
                with contextlib.suppress(_BrieflyLimited):
                    async with self._send(request) as response:
                        content = await response.aread()
                        return _json(response) if content else None
        raise self._limit.error()

    @contextlib.asynccontextmanager
    async def lines(self, path: str) -> AsyncIterator[AsyncIterator[str]]:
        """Streams a text of any size. No other call is made until the block ends."""
        async with self._send(self._client.build_request("GET", path)) as response:
            yield response.aiter_lines()

    async def tail(self, path: str) -> str:
        """Returns the end of a text of any size."""
        end = b""
        async with self._send(self._client.build_request("GET", path)) as response:
            async for chunk in response.aiter_bytes():
                end = (end + chunk)[-_TAIL_BYTES:]
        return end.decode(errors="replace")

    async def _read_pages(
        self, path: str, key: str | None, query: dict[str, Any], ends_at_short_page: bool
    ) -> list[Any]:
        """Reads the pages of a list by their numbers.

        The URLs in `Link` are never followed: they can name a host other than the configured one.
        """
        size_parameter, page_size = self._settings.page_size
        items: list[Any] = []
        previous_batch = None
        for page in range(1, _MAX_PAGES):
            response = await self._read(path, query | {size_parameter: page_size, "page": page})
            batch = _json(response)
            if key and isinstance(batch, dict):
                batch = batch.get(key)
            # Some lists ignore paging, and give the same page again.
            if not batch or batch == previous_batch:
                break
            items.extend(batch)
            previous_batch = batch
            looks_last = len(batch) != page_size and not _announces_more(response, len(items))
            if ends_at_short_page and looks_last:
                break
        return items

    async def _read(self, path: str, query: dict[str, Any]) -> httpx.Response:
        """Makes a GET request, and retries it after a transient failure."""
        return await _with_retries(lambda: self._read_once(path, query))

    async def _read_once(self, path: str, query: dict[str, Any]) -> httpx.Response:
        """Makes a GET request, and returns the cached answer if the forge says it is current."""
        request = self._client.build_request("GET", path, params=query)
        if cached := self._cache.get(str(request.url)):
            request.headers["If-None-Match"] = cached.headers["etag"]
        async with self._send(request) as response:
            await response.aread()
        if cached and response.status_code == 304:
            return cached
        self._cache.put(str(request.url), response)
        return response

    @contextlib.asynccontextmanager
    async def _send(self, request: httpx.Request) -> AsyncIterator[httpx.Response]:
        """Sends a request once no other is under way, and yields a successful answer unread."""
        async with self._request_lock:
            await self._limit.wait_if_brief()
            try:
                response = await self._send_authorized(request)
                async with contextlib.aclosing(response):
                    if response.is_error:
                        await response.aread()
                        raise self._error_for(request, response)
                    self._limit.in_a_row = 0
                    yield response
            except httpx.HTTPError as error:
                cause = redact(str(error)) or type(error).__name__
                raise _TransientError(f"The forge cannot be reached ({cause}).") from None

    async def _send_authorized(self, request: httpx.Request) -> httpx.Response:
        """Sends a request with the token. If the token can be renewed, a 401 gets one more try."""
        token = self._token()
        if isinstance(token, str):
            return await self._send_with(request, token)
        first = await token.current()
        response = await self._send_with(request, first)
        if response.status_code != 401:
            return response
        await response.aclose()
        token.discard(first)
        return await self._send_with(request, await token.current())

    async def _send_with(self, request: httpx.Request, token: str) -> httpx.Response:
        # httpx drops this header on a redirect to another host.
        request.headers["Authorization"] = f"Bearer {token}"
        return await self._client.send(request, stream=True, follow_redirects=True)

    def _error_for(self, request: httpx.Request, response: httpx.Response) -> Exception:
        """Returns the exception for an error response, and records any rate limit that it sets."""
        status = response.status_code
        token = request.headers["Authorization"].removeprefix("Bearer ")
        message = _error_message(response, token)
        if is_rate_limit(response, message):
            self._limit.record(response)
            return self._limit.error(_BrieflyLimited if self._limit.is_brief else ForgeUnavailable)
        if status == 401:
            return TokenRefused(message)
        if status >= 500:
            return _TransientError(f"The forge answered {status}.")
        if status in (403, 404):
            message += " Check that the token may see and write this repo."
        call = f"{request.method} {request.url.path}"
        return ForgeRefusal(f"The forge answered {status} to {call}: {message}", status)


async def _with_retries(read: Callable[[], Awaitable[httpx.Response]]) -> httpx.Response:
    for tries in range(1, _TRIES):
        with contextlib.suppress(_TransientError):
            return await read()
        await asyncio.sleep(tries / 2)
    return await read()


def _json(response: httpx.Response) -> Any:
    try:
        return response.json()
    except ValueError:
        raise ForgeRefusal(
            f"{response.url} does not answer like a forge's API. Check its `url`.", 0
        ) from None


def _announces_more(response: httpx.Response, items_read: int) -> bool:
    """Says whether a page's headers show that the list goes on."""
    total = response.headers.get("x-total-count", "")
    return "next" in response.links or (total.isdigit() and int(total) > items_read)


def _error_message(response: httpx.Response, token: str) -> str:
    """Returns the forge's own words for an error, made safe to show."""
    try:
        body = response.json()
        parts = [body["message"]]
        for error in body.get("errors") or ():
            parts.append(error.get("message") if isinstance(error, dict) else error)
        message = ". ".join(str(part).rstrip(".") for part in parts if part)
    except (ValueError, LookupError, AttributeError, TypeError):
        message = response.reason_phrase
    secrets = [token] if len(token) >= _SHORTEST_TOKEN else []
    return shorten(plain(redact(hide(message, secrets))), 500) + "."
