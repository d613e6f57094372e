"""Maps errors to statuses, and lets each contract answer in its own form."""

import logging
from collections.abc import Awaitable, Callable, Coroutine
from http import HTTPStatus
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.routing import APIRoute
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from adapters import disk
from api.bodies import inline_schema
from domain import errors

Render = Callable[[int, str], Response]

_STATUSES: dict[type[errors.ShiftbossError], int] = {
    errors.Malformed: 400,
    errors.Unauthorized: 401,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    errors.TimedOut: 408,
    errors.Refusal: 409,
    errors.Gone: 410,
    errors.TooLarge: 413,
    errors.BadInput: 422,
    errors.Overloaded: 429,
    errors.Unavailable: 503,
}


class BadParameter(errors.Malformed):
    def __init__(self, name: str, reason: str) -> None:
        super().__init__(f"`{name}`: {reason}.")
        self.name = name


class Problem(BaseModel):
    """RFC 9457."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str


def problem(status: int, detail: str) -> Response:
    body = Problem(title=HTTPStatus(status).phrase, status=status, detail=printable(detail))
    return JSONResponse(
        body.model_dump(), status, retry_advice(status), media_type="application/problem+json"
    )


def status_of(error: Exception) -> int:
    return next((_STATUSES[kind] for kind in type(error).__mro__ if kind in _STATUSES), 500)


def printable(detail: str) -> str:
    return detail.encode(errors="backslashreplace").decode()


def retry_advice(status: int) -> dict[str, str]:
    return {
        401: {"WWW-Authenticate": "Bearer"},
        429: {"Retry-After": "10"},
        503: {"Retry-After": "2"},
    }.get(status, {})


def answering(render: Render) -> type[APIRoute]:
    """A route class whose errors all take one form."""
    return explaining(lambda request, error: render(status_of(error), str(error)))


def explaining(explain: Callable[[Request, errors.ShiftbossError], Response]) -> type[APIRoute]:
    """For a contract whose errors depend on the route."""

    class Route(APIRoute):
        def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
            return guarded(super().get_route_handler(), explain)

    return Route


def guarded(
    handle: Callable[[Request], Awaitable[Response]],
    explain: Callable[[Request, errors.ShiftbossError], Response],
) -> Callable[[Request], Coroutine[Any, Any, Response]]:
    async def answer(request: Request) -> Response:
        try:
            return await handle(request)
        except errors.ShiftbossError as error:
            return explain(request, error)
        except RequestValidationError as error:
            first = error.errors()[0]
            return explain(request, BadParameter(str(first["loc"][1]), first["msg"]))
        except ClientDisconnect:
            return explain(request, errors.Malformed("The request was cut short."))
        except HTTPException:
            raise
        except Exception as error:
            if disk.is_the_cause(error):
                return explain(request, errors.Unavailable("The server's disk is full."))
            logging.getLogger("shiftboss").exception(
                "%s %s failed.", request.method, request.scope["path"]
            )
            return explain(
                request, errors.ShiftbossError("Shiftboss failed. The server's log has the cause.")
            )

    return answer


def failing_as(
    model: type[BaseModel] | None, media_type: str = "application/json"
) -> dict[int | str, dict[str, Any]]:
    """A router's errors, for OpenAPI."""
    schema = inline_schema(model) if model else {"type": "string"}
    return {
        kind: {"description": "An error", "content": {media_type: {"schema": schema}}}
        for kind in ("4XX", "5XX")
    }


PROBLEMS = failing_as(Problem, "application/problem+json")
