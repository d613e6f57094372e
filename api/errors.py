"""Maps errors to statuses, and lets each contract answer in its own form."""

from collections.abc import Callable, Coroutine
from http import HTTPStatus
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.routing import APIRoute
from starlette.requests import ClientDisconnect

from domain import errors

Render = Callable[[int, str], Response]

_STATUSES: dict[type[errors.ShiftbossError], int] = {
    errors.Malformed: 400,
    errors.Unauthorized: 401,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    errors.Refusal: 409,
    errors.Gone: 410,
    errors.TooLarge: 413,
    errors.BadInput: 422,
    errors.Overloaded: 429,
    errors.Unavailable: 503,
}


def problem(status: int, detail: str) -> Response:
    """RFC 9457."""
    detail = detail.encode(errors="backslashreplace").decode()
    body = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status, "detail": detail}
    headers = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "10"}, 503: {"Retry-After": "2"}}
    return JSONResponse(body, status, headers.get(status), media_type="application/problem+json")


def answering(render: Render) -> type[APIRoute]:
    """A route class whose errors all take one form."""

    class Route(APIRoute):
        def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
            handle = super().get_route_handler()

            async def guarded(request: Request) -> Response:
                try:
                    return await handle(request)
                except errors.ShiftbossError as error:
                    return render(
                        next((_STATUSES[kind] for kind in type(error).__mro__ if kind in _STATUSES), 500),
                        str(error),
                    )
                except RequestValidationError as error:
                    first = error.errors()[0]
                    return render(400, f"`{first['loc'][1]}`: {first['msg']}.")
                except ClientDisconnect:
                    return render(400, "The request was cut short.")

            return guarded

    return Route
