"""Who is calling: an operator with the key, or an agent with its attempt's token."""

import base64
import hmac
from collections.abc import Awaitable, Callable
from typing import Annotated
from urllib.parse import unquote

from fastapi import Depends, Path, Request
from starlette.requests import HTTPConnection

from adapters.ports import is_loopback
from adapters.store import task_rows
from api.errors import BadParameter
from api.guard import may_be_a_page
from api.service import Service, TheService
from domain.config import ContractName
from domain.errors import Unauthorized
from domain.task import attempt_tokens
from domain.task.model import Task


def credential(request: HTTPConnection) -> str:
    """A Bearer token, an X-API-Key, or the password that git sends."""
    scheme, _, value = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic":
        try:
            user, _, password = base64.b64decode(value).decode("latin-1").partition(":")
        except ValueError:
            return ""
        return password or user
    return value.strip() if scheme.lower() == "bearer" else request.headers.get("x-api-key", "")


def offers(request: HTTPConnection, secret: str | None) -> bool:
    offered = [
        text.encode("latin-1")
        for text in (credential(request), request.headers.get("x-api-key", ""))
    ]
    if request.scope["type"] == "websocket":  # a browser can send no header there
        offered.append(request.query_params.get("key", "").encode())
    return secret is not None and any(hmac.compare_digest(one, secret.encode()) for one in offered)


def is_open(contract: ContractName, request: HTTPConnection, service: Service) -> bool:
    """Even an open contract is closed to web pages that the config does not name."""
    settings = service.config.orchestrator
    return not settings.api_key or (
        contract in settings.open_contracts and not may_be_a_page(request.headers, settings)
    )


async def operator(request: HTTPConnection, service: TheService) -> None:
    if (key := service.config.orchestrator.api_key) and not offers(request, key):
        raise Unauthorized(
            "The API key is missing or wrong. Send it as a Bearer token, or set SHIFTBOSS_API_KEY."
        )


def client_of(contract: ContractName) -> Callable[[HTTPConnection, Service], Awaitable[None]]:
    async def admit(request: HTTPConnection, service: TheService) -> None:
        if not is_open(contract, request, service):
            await operator(request, service)

    return admit


async def token_holder(request: Request, service: TheService) -> Task:
    if task := await service.tasks.with_token(attempt_tokens.digest(credential(request))):
        return task
    raise Unauthorized(
        "The token is missing or wrong, or its attempt has ended. Send MINION_API_TOKEN."
    )


def server_url(request: Request, service: Service, for_elsewhere: bool = False) -> str:
    """An agent that calls on loopback, here or through SSH, can go on doing so."""
    public, on_loopback = (
        service.config.orchestrator.public_url,
        is_loopback(request.url.hostname or ""),
    )
    return str(
        public if public and (for_elsewhere or not on_loopback) else request.base_url
    ).rstrip("/")


async def _task(
    name: Annotated[str, Path(alias="id", description="Its id or alias.")], service: TheService
) -> Task:
    return await service.find(unquote(name))


async def _well_named(name: Annotated[str, Path(alias="id")]) -> None:
    if not (name := unquote(name)).strip() or not name.isprintable() or len(name) > 200:
        raise BadParameter("id", "an id is 1 to 200 printable characters")


async def _checked_task(
    _: Annotated[None, Depends(_well_named)], task: Annotated[Task, Depends(_task)]
) -> Task:
    return task


async def _abbreviated(
    name: Annotated[str, Path(alias="id", description="Its id or alias, or the start of one.")],
    service: TheService,
) -> Task:
    name = unquote(name)
    database = service.resources.store.database
    found = await service.tasks.find(name) or await database.read(
        lambda link: task_rows.find_by_prefix(link, name)
    )
    if not found or found.deleted:
        raise task_rows.no_such_task(name)
    return found


MeantTask = Annotated[Task, Depends(_abbreviated)]
TheTask = Annotated[Task, Depends(_task)]
NamedTask = Annotated[Task, Depends(_checked_task)]  # where a name that no task could have is a 400
AgentsTask = Annotated[Task, Depends(token_holder)]
