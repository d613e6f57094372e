"""This contract's errors, which are plain text in fixed words, and what all its task routes share."""

import re
from typing import TypeVar

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import PlainTextResponse
from pydantic import BaseModel

from api.authentication import client_of
from api.bodies import read_model
from api.errors import BadParameter, explaining, printable, retry_advice, status_of
from api.service import Service
from domain.errors import (
    BadCursor,
    BadInput,
    Malformed,
    NotFound,
    ShiftbossError,
    TooLarge,
    Unavailable,
)

M = TypeVar("M", bound=BaseModel)

NO_ID = "Task ID is required"
_FAILURES = {"thread": "Failed to retrieve thread messages", "logs": "Failed to read log file"}
_SAYS_WHY = ("merge", "delete_branch", "create_pr")


class NoLog(NotFound):
    pass


def error(status: int, detail: str) -> Response:
    headers = retry_advice(status) | {"X-Content-Type-Options": "nosniff"}
    return PlainTextResponse(printable(detail), 400 if status == 422 else status, headers)


def _explain(request: Request, cause: ShiftbossError) -> Response:
    status, route, text = status_of(cause), request.scope["route"].name, str(cause)
    if isinstance(cause, BadParameter):
        text = NO_ID if cause.name == "id" else f"Invalid {cause.name} parameter"
    elif isinstance(cause, BadCursor):
        text = "Invalid cursor parameter"
    elif type(cause) is NotFound:
        text = "Task not found"
    elif status >= 500 and not (isinstance(cause, Unavailable) and route in _SAYS_WHY):
        text = _FAILURES.get(route, f"Failed to {route.replace('_', ' ')}")
    return error(status, text)


async def _has_its_id(request: Request) -> None:
    """Doubled slashes are gone by now, so what follows an empty id would pass for one."""
    words = b"stop|continue|interrupt|abort|retry|merge|delete-branch|create-pr|thread|logs"
    if re.search(rb"/tasks//+(%s)/?$" % words, request.scope["raw_path"]):
        raise Malformed(NO_ID)


def task_router() -> APIRouter:
    """A route's name is what it failed to do."""
    checks = [Depends(client_of("threads")), Depends(_has_its_id)]
    return APIRouter(prefix="/tasks", route_class=explaining(_explain), dependencies=checks)


async def read_body(request: Request, service: Service, model: type[M]) -> M:
    try:
        return await read_model(request, service.config.limits, model)
    except TooLarge:
        raise
    except BadInput:
        raise Malformed("Invalid JSON request body") from None


def required(message: str | None) -> str:
    if not (message and message.strip()):
        raise Malformed("Message is required")
    return message
