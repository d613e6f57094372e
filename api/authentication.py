"""Finds out who is calling: an operator with the API key, or an agent with its attempt's token.

What that caller may do is decided in `services`. A handler takes the caller as a parameter such as
`caller: TheOperator = OPERATOR`. FastAPI always fills that in from the dependency, so the default
serves only Python code that calls the handler itself.
"""

import base64
import hmac
from collections.abc import Awaitable, Callable
from typing import Annotated

from fastapi import Depends, Request
from starlette.requests import HTTPConnection

from adapters.network.server_relay import INSIDE_URL_HEADER
from adapters.tcp_ports import is_loopback
from api.app_state import Service, TheService
from api.guard import may_be_a_page
from domain.config import ContractName
from domain.errors import Unauthorized
from domain.task import attempt_tokens
from domain.task.model import Task
from services import attempts
from services.principals import OPERATOR, AttemptAgent, Operator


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
    candidates = [
        credential(request).encode("latin-1"),
        request.headers.get("x-api-key", "").encode("latin-1"),
    ]
    if request.scope["type"] == "websocket":
        # A browser cannot set a header on a WebSocket.
        candidates.append(request.query_params.get("key", "").encode())
    if secret is None:
        return False
    return any(hmac.compare_digest(candidate, secret.encode()) for candidate in candidates)


def is_open(contract: ContractName, request: HTTPConnection, service: Service) -> bool:
    """Tells whether this request may use the contract without the API key.

    Even an open contract is closed to web pages that the config does not name.
    """
    settings = service.config.orchestrator
    if not settings.api_key:
        return True
    return contract in settings.open_contracts and not may_be_a_page(request.headers, settings)


async def operator(request: HTTPConnection, service: TheService) -> Operator:
    """Authenticates an operator, who must send the API key if the config has one."""
    key = service.config.orchestrator.api_key
    if key and not carries_secret(request, key):
        raise Unauthorized(
            "The API key is missing or wrong. Send it as a Bearer token, or set SHIFTBOSS_API_KEY."
        )
    return OPERATOR


def client_of(contract: ContractName) -> Callable[[HTTPConnection, Service], Awaitable[Operator]]:
    """Returns a dependency that authenticates a contract's client, who counts as an operator."""

    async def authenticate(request: HTTPConnection, service: TheService) -> Operator:
        if is_open(contract, request, service):
            return OPERATOR
        return await operator(request, service)

    return authenticate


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


TheOperator = Annotated[Operator, Depends(operator)]
TaskByToken = Annotated[Task, Depends(task_of_token)]
TaskOfCaller = Annotated[Task, Depends(task_of_caller)]
