"""Renders errors in the runtime contract's form."""

from fastapi import Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from api.errors import printable, retry_headers, route_class_rendering

_CODES = {
    401: "unauthorized",
    403: "unauthorized",
    404: "not_found",
    408: "timeout",
    429: "rate_limited",
    500: "internal_error",
    503: "unavailable",
}


class RuntimeFault(BaseModel):
    """An error: a code for programs, and a message for people."""

    error: str
    message: str
    details: dict[str, str] = {}


def fault(status: int, detail: str, **details: str) -> RuntimeFault:
    """Returns the body of an error, for a response or for an event of a stream."""
    code = _CODES.get(status, "invalid_request")
    return RuntimeFault(error=code, message=printable(detail), details=details)


def error(status: int, detail: str, **details: str) -> Response:
    """Renders an error. This contract answers 400 where the others answer 409 or 422."""
    body = fault(status, detail, **details).model_dump()
    headers = {"Retry-After": "1"} if status == 429 else retry_headers(status)
    return JSONResponse(body, 400 if status in (409, 422) else status, headers)


Route = route_class_rendering(error)
