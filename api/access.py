"""Who is calling: an operator with the key, or an agent with its attempt's token."""

import base64
import hmac
from typing import Annotated
from urllib.parse import unquote

from fastapi import Depends, Path, Request

from adapters.ports import is_loopback
from api.service import Service, TheService
from domain import tokens
from domain.errors import Unauthorized
from domain.task import Task


def credential(request: Request) -> str:
    """A Bearer token, an X-API-Key, or the password that git sends."""
    scheme, _, value = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic":
        try:
            user, _, password = base64.b64decode(value).decode("latin-1").partition(":")
        except ValueError:
            return ""
        return password or user
    return value.strip() if scheme.lower() == "bearer" else request.headers.get("x-api-key", "")


def offers(request: Request, secret: str | None) -> bool:
    offered = (credential(request), request.headers.get("x-api-key", ""))
    return secret is not None and any(hmac.compare_digest(one.encode("latin-1"), secret.encode()) for one in offered)


async def operator(request: Request, service: TheService) -> None:
    if (key := service.config.orchestrator.api_key) and not offers(request, key):
        raise Unauthorized("The API key is missing or wrong. Send it as a Bearer token, or set SHIFTBOSS_API_KEY.")


async def token_holder(request: Request, service: TheService) -> Task:
    if task := await service.tasks.with_token(tokens.digest(credential(request))):
        return task
    raise Unauthorized("The token is missing or wrong, or its attempt has ended. Send MINION_API_TOKEN.")


def server_url(request: Request, service: Service, for_elsewhere: bool = False) -> str:
    """An agent that calls on loopback, here or through SSH, can go on doing so."""
    public, on_loopback = service.config.orchestrator.public_url, is_loopback(request.url.hostname or "")
    return str(public if public and (for_elsewhere or not on_loopback) else request.base_url).rstrip("/")


async def _name(name: Annotated[str, Path(alias="id", description="The task's id or alias.")]) -> str:
    return unquote(name)


TaskName = Annotated[str, Depends(_name)]
AgentsTask = Annotated[Task, Depends(token_holder)]
