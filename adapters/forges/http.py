"""Calls to one forge: one at a time, paced, paged, cached by ETag, and repeated only where that is safe."""

import asyncio
import contextlib
import logging
import time
from collections import OrderedDict, deque
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import httpx

from domain.errors import TOKEN_REFUSED, ForgeAway, ForgeRefusal
from domain.text import hide, plain, redact, shorten

log = logging.getLogger("shiftboss")

_TRIES = 3
_WORTH_WAITING_SECONDS = 3  # a longer limit is left to the caller, which can wait without a slot
_UNSTATED_LIMIT_SECONDS = 60
_CACHED_BYTES = 16 << 20
_MOST_PAGES = 1000
_LOG_TAIL = 32_000
_ASK_AGAIN_SECONDS = 600  # a token can be given more permissions


@dataclass(frozen=True)
class ClientSettings:
    api_url: str
    headers: dict[str, str]
    page_size: tuple[str, int]  # the parameter's name, and its largest value
    seconds_between_writes: float = 0
    writes_an_hour: int | None = None


class Http:
    def __init__(
        self, manners: ClientSettings, token: Callable[[], str], secrets: Sequence[str] = ()
    ) -> None:
        self._manners, self._token, self._secrets = manners, token, secrets
        self._client = httpx.AsyncClient(
            base_url=manners.api_url,
            headers={"User-Agent": "Shiftboss", **manners.headers},
            timeout=30,
        )
        self._turn, self._writing = asyncio.Lock(), asyncio.Lock()
        self._writes: deque[float] = deque(maxlen=manners.writes_an_hour or 1)
        self._cache: OrderedDict[str, httpx.Response] = OrderedDict()
        self._limited_until, self._times_limited = 0.0, 0
        self._refused_until: dict[tuple[str, str], float] = {}  # by token, and what it was refused

    async def aclose(self) -> None:
        await self._client.aclose()

    async def get(self, path: str, **query: Any) -> Any:
        return _json(await self._read(path, query))

    async def pages(self, path: str, key: str | None = None, **query: Any) -> list[Any]:
        """`Link` only says that there is more: its URLs can name a host other than the configured one."""
        (name, size), found, last = self._manners.page_size, list[Any](), None
        for page in range(1, _MOST_PAGES):
            response = await self._read(path, query | {name: size, "page": page})
            body = _json(response)
            batch = (body.get(key) if key and isinstance(body, dict) else body) or []
            if not batch or batch == last:  # some lists ignore paging
                break
            found, last = found + list(batch), batch
            total = response.headers.get("x-total-count", "")
            if not (
                "next" in response.links
                or len(batch) == size
                or (total.isdigit() and int(total) > len(found))
            ):
                break
        return found

    async def pages_if_allowed(self, what: str, path: str, key: str, **query: Any) -> list[Any]:
        """Reads a list that Shiftboss can do without. It is empty if the forge refuses it or has none.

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
        """Repeated only after a rate limit: after any other failure it may have been done."""
        for part in (body, *body.get("comments", ())):
            part |= {
                name: hide(part[name], self._secrets) for name in ("title", "body") if name in part
            }
        async with self._writing:
            for _ in range(_TRIES):
                await self._pace()
                with contextlib.suppress(_BrieflyLimited):
                    async with self._send(
                        self._client.build_request(method, path, json=body)
                    ) as response:
                        return _json(response) if await response.aread() else None
        raise self._limit()

    @contextlib.asynccontextmanager
    async def lines(self, path: str) -> AsyncIterator[AsyncIterator[str]]:
        """Streams a text of any size. No other call is made until the block ends."""
        async with self._send(self._client.build_request("GET", path)) as response:
            yield response.aiter_lines()

    async def tail(self, path: str) -> str:
        end = b""
        async with self._send(self._client.build_request("GET", path)) as response:
            async for chunk in response.aiter_bytes():
                end = (end + chunk)[-_LOG_TAIL:]
        return end.decode(errors="replace")

    async def _read(self, path: str, query: dict[str, Any]) -> httpx.Response:
        for tries in range(1, _TRIES + 1):
            request = self._client.build_request("GET", path, params=query)
            if known := self._cache.get(str(request.url)):
                request.headers["If-None-Match"] = known.headers["etag"]
            try:
                async with self._send(request) as response:
                    await response.aread()
                return (
                    known
                    if known and response.status_code == 304
                    else self._remember(request, response)
                )
            except _Passing:
                if tries == _TRIES:
                    raise
                await asyncio.sleep(tries / 2)
        raise AssertionError

    @contextlib.asynccontextmanager
    async def _send(self, request: httpx.Request) -> AsyncIterator[httpx.Response]:
        async with self._turn:
            if (wait := self._limited_until - time.time()) > _WORTH_WAITING_SECONDS:
                raise self._limit()
            await asyncio.sleep(max(wait, 0))
            request.headers["Authorization"] = (
                f"Bearer {self._token()}"  # dropped on a redirect to another host
            )
            try:
                response = await self._client.send(request, stream=True, follow_redirects=True)
                async with contextlib.aclosing(response):
                    if response.is_error:
                        await response.aread()
                        raise self._error(request, response)
                    self._times_limited = 0
                    yield response
            except httpx.HTTPError as error:
                raise _Passing(
                    f"The forge cannot be reached ({redact(str(error)) or type(error).__name__})."
                ) from None

    def _error(self, request: httpx.Request, response: httpx.Response) -> Exception:
        status, headers, said = response.status_code, response.headers, _complaint(response)
        spent = headers.get("x-ratelimit-remaining") == "0"
        if status == 429 or (
            status == 403 and (spent or "retry-after" in headers or "rate limit" in said.lower())
        ):
            if headers.get("retry-after", "").isdigit():
                self._limited_until = time.time() + int(headers["retry-after"])
            elif spent and headers.get("x-ratelimit-reset", "").isdigit():
                self._limited_until = max(int(headers["x-ratelimit-reset"]), time.time() + 1)
            else:
                self._limited_until = time.time() + (
                    _UNSTATED_LIMIT_SECONDS << min(self._times_limited, 5)
                )
            self._limited_until, self._times_limited = (
                min(self._limited_until, time.time() + 86400),
                self._times_limited + 1,
            )
            return self._limit(
                _BrieflyLimited
                if self._limited_until - time.time() <= _WORTH_WAITING_SECONDS
                else ForgeAway
            )
        if status == 401:
            return ForgeAway(TOKEN_REFUSED)
        if status >= 500:
            return _Passing(f"The forge answered {status}.")
        hint = " Check that the token may see and write this repo." if status in (403, 404) else ""
        return ForgeRefusal(
            f"The forge answered {status} to {request.method} {request.url.path}: {said}{hint}",
            status,
        )

    def _limit(self, kind: type[ForgeAway] = ForgeAway) -> ForgeAway:
        return kind(
            "The forge's rate limit is reached.", datetime.fromtimestamp(self._limited_until, UTC)
        )

    async def _pace(self) -> None:
        writes, now = self._writes, time.time()
        if len(writes) == self._manners.writes_an_hour and now - writes[0] < 3600:
            raise ForgeAway(
                "The forge allows no more writes this hour.",
                datetime.fromtimestamp(writes[0] + 3600, UTC),
            )
        if writes:
            await asyncio.sleep(max(0, writes[-1] + self._manners.seconds_between_writes - now))
        writes.append(time.time())

    def _remember(self, request: httpx.Request, response: httpx.Response) -> httpx.Response:
        self._cache.pop(str(request.url), None)
        if "etag" in response.headers:
            self._cache[str(request.url)] = response
            while sum(len(one.content) + 2000 for one in self._cache.values()) > _CACHED_BYTES:
                self._cache.popitem(last=False)
        return response


class _Passing(ForgeAway):
    """Another try, at once, may do."""


class _BrieflyLimited(_Passing):
    pass


def _json(response: httpx.Response) -> Any:
    try:
        return response.json()
    except ValueError:
        raise ForgeRefusal(
            f"{response.url} does not answer like a forge's API. Check its `url`.", 0
        ) from None


def _complaint(response: httpx.Response) -> str:
    try:
        body = response.json()
        details = (
            one.get("message") if isinstance(one, dict) else one for one in body.get("errors") or ()
        )
        said = ". ".join(str(part).rstrip(".") for part in (body["message"], *details) if part)
    except (ValueError, LookupError, AttributeError, TypeError):
        said = response.reason_phrase
    return shorten(plain(redact(said)), 500) + "."
