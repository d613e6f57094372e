"""Sends HTTP requests to model providers, and reads their answers."""

import asyncio
import codecs
import contextlib
import functools
import re
from collections.abc import AsyncIterator, Iterator, Mapping
from typing import TYPE_CHECKING
from urllib.parse import parse_qsl, urlsplit
from urllib.request import getproxies, proxy_bypass

import httpx

from adapters.llm.provider_errors import ModelError
from domain.config import Provider
from domain.text import hide, redact

if TYPE_CHECKING:
    from aiohttp import ClientResponse, ClientSession

_FORWARDED_HEADER_PREFIXES = (
    "anthropic-beta",
    "anthropic-version",
    "openai-beta",
    "x-codex-",
    "x-openai-internal-",
)
_MAX_EVENT_BYTES = 64 * 1024 * 1024
_POLL_SECONDS = 2
_QUERY = re.compile(r"\?[^\s'\"]+")  # of a URL in an error, where it can hold a key


class Upstream:
    """The HTTP client for all providers.

    It uses aiohttp directly, since a call through httpx costs twice as much.
    """

    def __init__(self) -> None:
        self._session: ClientSession | None = None

    async def send(
        self, provider: Provider, path: str, body: bytes | None, theirs: Mapping[str, str]
    ) -> "ClientResponse":
        """Sends a request, and returns once the headers have come.

        `theirs` are the agent's headers, of which a few are forwarded. The caller must release
        the response.
        """
        self._session = self._session or _new_session()
        url, headers = address_of(provider)
        for name, value in theirs.items():
            if name.startswith(_FORWARDED_HEADER_PREFIXES) and value.isascii():
                is_list = name.endswith("-beta") and name in headers
                headers[name] = f"{headers[name]},{value}" if is_list else value
        _, _, query = provider.base_url.partition("?")
        with _as_model_error("did not answer", provider):
            return await self._session.request(
                "POST" if body else "GET",
                url + path,
                params=dict(parse_qsl(query)) | provider.query,
                data=body,
                headers=headers,
                allow_redirects=False,
                proxy=_proxy_for(url),
            )

    async def aclose(self) -> None:
        if self._session:
            await self._session.close()


def _new_session() -> "ClientSession":
    import aiohttp  # 15 MiB that a server with no model never needs

    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, ssl=httpx.create_ssl_context()),
        timeout=aiohttp.ClientTimeout(sock_connect=15, sock_read=600),
        cookie_jar=aiohttp.DummyCookieJar(),
    )


@functools.cache
def _proxy_for(url: str) -> str | None:
    """Returns the proxy that the environment names for this URL, if any."""
    scheme, host, *_ = urlsplit(url)
    if proxy_bypass(host.rpartition("@")[2]):
        return None
    proxies = getproxies()
    proxy = proxies.get(scheme) or proxies.get("all")
    if proxy and proxy.lower().startswith("socks"):
        raise ModelError(
            502,
            "The provider cannot be reached through a SOCKS proxy. Use an HTTP one, or `no_proxy`.",
        )
    return f"http://{proxy}" if proxy and "://" not in proxy else proxy


def address_of(provider: Provider) -> tuple[str, dict[str, str]]:
    """Returns a provider's base URL without its query, and the headers that each request needs."""
    url = provider.base_url.partition("?")[0].rstrip("/")
    headers = {"content-type": "application/json"}
    if provider.api == "anthropic":
        url = url.removesuffix("/v1") + "/v1"
        headers["anthropic-version"] = "2023-06-01"
        if provider.api_key:
            headers["x-api-key"] = provider.api_key
    elif provider.api_key:
        headers["authorization"] = f"Bearer {provider.api_key}"
    return url, headers | {name.lower(): value for name, value in provider.headers.items()}


async def read_whole(response: "ClientResponse") -> bytes:
    """Reads a response's whole body, and closes the response."""
    with _as_model_error("broke off its answer"), contextlib.closing(response):
        return b"".join([chunk async for chunk in _chunks(response)])


async def read_events(response: "ClientResponse") -> AsyncIterator[list[tuple[bytes, bytes]]]:
    """Yields server-sent events in the batches that they arrive in: each raw, and its data."""
    pending = b""
    is_first = True  # no event has ended yet
    is_after_return = False
    with _as_model_error("broke off its answer"):
        async for chunk in _chunks(response):
            if not chunk:
                continue
            # A line ends with CR, LF or both, and a chunk can end between the two.
            text = chunk.removeprefix(b"\n") if is_after_return else chunk
            is_after_return = chunk.endswith(b"\r")
            pending += text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            *events, pending = pending.split(b"\n\n")
            if events and is_first:
                events[0] = events[0].removeprefix(codecs.BOM_UTF8)
                is_first = False
            if len(pending) > _MAX_EVENT_BYTES:
                raise ModelError(502, "The provider sent an event that never ends.")
            yield [(event + b"\n\n", _data(event)) for event in events]
    if is_first:
        pending = pending.removeprefix(codecs.BOM_UTF8)
    if pending.strip():
        yield [(pending.rstrip() + b"\n\n", _data(pending))]


async def _chunks(response: "ClientResponse") -> AsyncIterator[bytes]:
    """Yields a response's body as it arrives.

    When a chunk's frame is broken, aiohttp closes the connection and leaves the reader waiting.
    So a silent connection is checked every few seconds.
    """
    while not response.content.at_eof():
        try:
            async with asyncio.timeout(_POLL_SECONDS) as poll:
                chunk = await response.content.readany()
        except TimeoutError:
            if not poll.expired():
                raise
            if response.connection and response.connection.closed and not response.content.is_eof():
                raise _broken_off() from None
        else:
            yield chunk


def _broken_off() -> ModelError:
    error = ModelError(502, "The provider broke off its answer.")
    error.maybe_served = True
    return error


def _data(event: bytes) -> bytes:
    """Returns the joined `data:` lines of a server-sent event."""
    lines = [line[len(b"data:") :] for line in event.split(b"\n") if line.startswith(b"data:")]
    return b"\n".join(lines).strip()


@contextlib.contextmanager
def _as_model_error(how: str, provider: Provider | None = None) -> Iterator[None]:
    """Turns a network error in the block into a ModelError that shows no secret."""
    import aiohttp

    try:
        yield
    except (aiohttp.ClientError, TimeoutError) as error:
        secrets = provider.secrets if provider else ()
        cause = hide(redact(_QUERY.sub("", str(error))), secrets)
        failure = ModelError(502, f"The provider {how}: {cause or type(error).__name__}.")
        never_sent = (
            aiohttp.ClientConnectorError,
            aiohttp.ConnectionTimeoutError,
            aiohttp.ClientHttpProxyError,
            aiohttp.InvalidURL,
        )
        failure.maybe_served = not isinstance(error, never_sent)
        raise failure from error
