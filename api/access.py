"""Who is calling: an operator with the key, or an agent with its attempt's token."""

import base64
import hmac
from typing import Annotated

from fastapi import Depends, Request

from api.service import TheService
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


async def operator(request: Request, service: TheService) -> None:
    key = service.config.orchestrator.api_key
    offers = (credential(request), request.headers.get("x-api-key", ""))
    if key and not any(hmac.compare_digest(offer.encode("latin-1"), key.encode()) for offer in offers):
        raise Unauthorized("The API key is missing or wrong. Send it as a Bearer token, or set SHIFTBOSS_API_KEY.")


async def token_holder(request: Request, service: TheService) -> Task:
    if task := await service.tasks.with_token(tokens.digest(credential(request))):
        return task
    raise Unauthorized("The token is missing or wrong, or its attempt has ended. Send MINION_API_TOKEN.")


AgentsTask = Annotated[Task, Depends(token_holder)]
