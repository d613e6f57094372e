"""Finds out who is calling: a person by a key or a proxy, or an agent by its attempt's token.

What that caller may do is decided in `services`. A handler takes the caller as a parameter such as
`caller: TheOperator = OPERATOR`. FastAPI always fills that in from the dependency, so the default
serves only Python code that calls the handler itself.
"""

import base64
import contextlib
import hmac
from collections.abc import Awaitable, Callable
from typing import Annotated, NoReturn

from fastapi import Depends, Request
from starlette.requests import HTTPConnection

from adapters.network.server_relay import INSIDE_URL_HEADER
from adapters.tcp_ports import is_loopback
from api import proxies
from api.app_state import Service, TheService
from api.guard import may_be_a_page
from domain.access import keys
from domain.access.names import UNKNOWN
from domain.config import ContractName
from domain.errors import Overloaded, Unauthorized, Unavailable
from domain.task import attempt_tokens
from domain.task.model import Task
from services import attempts, sign_in
from services.principals import OPERATOR, AttemptAgent, Person
from services.rights import refusals_audited, require_developer

_NO_KEY = "The API key is missing or wrong. Send it as a Bearer token, or set SHIFTBOSS_API_KEY."
_TOO_MANY_FAILURES = "Too many sign-ins from this address have failed. Try again in a minute."


def credential(request: HTTPConnection) -> str:
    """Returns the request's Bearer token, the password that git sends, or its X-API-Key."""
    scheme, _, value = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic":
        try:
            user, _, password = base64.b64decode(value).decode("latin-1").partition(":")
        except ValueError:
            return ""
        return password or user
    if scheme.lower() == "bearer":
        return value.strip()
    return request.headers.get("x-api-key", "")


def carries_secret(request: HTTPConnection, secret: str | None) -> bool:
    """Tells whether the request carries the secret, in any of the places where one may be sent."""
    if secret is None:
        return False
    return any(hmac.compare_digest(sent, secret.encode()) for sent in _secrets_in(request))


def _secrets_in(request: HTTPConnection) -> list[bytes]:
    candidates = [
        credential(request).encode("latin-1"),
        request.headers.get("x-api-key", "").encode("latin-1"),
    ]
    if request.scope["type"] == "websocket":
        # A browser cannot set a header on a WebSocket.
        candidates.append(request.query_params.get("key", "").encode())
    return [candidate for candidate in candidates if candidate]


def is_open(contract: ContractName, request: HTTPConnection, service: Service) -> bool:
    """Tells whether this request may use the contract without a key.

    Even an open contract is closed to web pages that the config does not name.
    """
    settings = service.config.orchestrator
    if not service.config.needs_sign_in:
        return True
    return contract in settings.open_contracts and not may_be_a_page(request.headers, settings)


async def person_in(request: HTTPConnection, service: Service) -> Person | None:
    """Returns the person whom the request's key or its proxy names, or None if neither does.

    A named key that is not valid is refused, even where no key is needed.
    """
    config = service.config
    if carries_secret(request, config.orchestrator.api_key):
        _refuse_blocked_address(request, service)
        return OPERATOR
    for sent in _secrets_in(request):
        if sent.startswith(keys.KEY_PREFIX.encode()):
            return await _holder_of_key(request, service, keys.digest(sent.decode("latin-1")))
    if config.sso and (name := proxies.name_from_proxy(request, config)):
        person = sign_in.signed_in_as(name, config.sso)
        async with refusals_audited(service.store, person, "sign-in", "from another site"):
            proxies.require_own_site(request, config)
        return person
    return None


async def _holder_of_key(request: HTTPConnection, service: Service, digest: str) -> Person:
    key = await service.store.keys.find(digest)
    if key is None:
        await refuse_sign_in(request, service, "The key is wrong, or has been revoked.")
    if key.has_expired:
        await refuse_sign_in(request, service, "The key has expired. Ask for a new one.", key.name)
    service.open_requests.add(request.scope, digest)
    return sign_in.holder_of(key, service.config)


def _refuse_blocked_address(request: HTTPConnection, service: Service) -> None:
    """Raises `Overloaded` if the config's key comes from an address with too many failed sign-ins.

    A person chose that key, so it could be guessed. An address that has sent it before is let in,
    and so is this machine, or else one bad client would lock its neighbours out.
    """
    failures = service.failed_sign_ins
    address = proxies.address_of(request, service.config)
    if not failures.is_known(address) and failures.is_blocked(address, request.scope["path"]):
        is_local = is_loopback(address) and "x-forwarded-for" not in request.headers
        if not is_local:
            raise Overloaded(_TOO_MANY_FAILURES)
    failures.trust(address)


async def refuse_sign_in(
    request: HTTPConnection, service: Service, reason: str, name: str = UNKNOWN
) -> NoReturn:
    """Raises `Unauthorized`. A wrong key is recorded and counted, and too many get `Overloaded`."""
    if _secrets_in(request):
        failures = service.failed_sign_ins
        address = proxies.address_of(request, service.config)
        if failures.is_blocked(address, request.scope["path"]):
            raise Overloaded(_TOO_MANY_FAILURES)
        failures.count(address, request.scope["path"])
        with contextlib.suppress(Unavailable):
            await service.store.audit.record(name, "sign-in", address, reason, "refused")
    raise Unauthorized(reason)


async def operator(request: HTTPConnection, service: TheService) -> Person:
    """Authenticates a person of any role, if the config asks people to sign in."""
    return await _authenticate(request, service, is_open=not service.config.needs_sign_in)


def client_of(contract: ContractName) -> Callable[[HTTPConnection, Service], Awaitable[Person]]:
    """Returns a dependency that authenticates a contract's client."""

    async def authenticate(request: HTTPConnection, service: TheService) -> Person:
        return await _authenticate(request, service, is_open(contract, request, service))

    return authenticate


async def _authenticate(request: HTTPConnection, service: Service, is_open: bool) -> Person:
    """Returns the caller, and limits what `service` reads to what they may see.

    If `is_open`, a request with no key is the admin's.
    """
    person = await person_in(request, service) or (OPERATOR if is_open else None)
    if person is None:
        await refuse_sign_in(request, service, _NO_KEY)
    service.caller = person
    if _starts_work(request):  # so that a viewer gets 403, even for an invalid body
        async with refusals_audited(service.store, person, "post", request.scope["path"]):
            require_developer(person)
    return person


def _starts_work(request: HTTPConnection) -> bool:
    """Tells whether the request creates something. An MCP call is a POST even if it only reads."""
    is_post = request.scope.get("method") == "POST"
    return is_post and not request.path_params and request.scope["path"] != "/mcp"


async def task_of_token(request: Request, service: TheService) -> Task:
    """Returns the task whose current attempt was given the request's token."""
    token_hash = attempt_tokens.digest(credential(request))
    if task := await service.tasks.with_token(token_hash):
        return task
    raise Unauthorized(
        "The token is missing or wrong, or its attempt has ended. Send MINION_API_TOKEN."
    )


async def task_of_caller(request: Request, service: TheService) -> Task:
    """Returns the token's task, and records that its agent has used the token."""
    task = await task_of_token(request, service)
    await attempts.record_token_use(service.store, service.config, AttemptAgent.of(task), task)
    return task


def server_url(request: Request, service: Service, for_elsewhere: bool = False) -> str:
    """Returns the URL by which the caller should reach this server.

    An agent that calls on loopback, here, through SSH or in a sandbox, can go on doing so. Set
    `for_elsewhere` if the URL may be used on another machine.
    """
    if not for_elsewhere and (inside_url := request.headers.get(INSIDE_URL_HEADER)):
        return inside_url
    public_url = service.config.orchestrator.public_url
    on_loopback = is_loopback(request.url.hostname or "")
    if public_url and (for_elsewhere or not on_loopback):
        return public_url.rstrip("/")
    return str(request.base_url).rstrip("/")


TheOperator = Annotated[Person, Depends(operator)]
TaskByToken = Annotated[Task, Depends(task_of_token)]
TaskOfCaller = Annotated[Task, Depends(task_of_caller)]
