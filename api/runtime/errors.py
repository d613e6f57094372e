"""This contract's errors."""

from fastapi import Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from api.errors import answering, printable, retry_advice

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
    error: str
    message: str
    details: dict[str, str] = {}


def fault(status: int, detail: str, **details: str) -> RuntimeFault:
    return RuntimeFault(
        error=_CODES.get(status, "invalid_request"), message=printable(detail), details=details
    )


def error(status: int, detail: str, **details: str) -> Response:
    headers = {"Retry-After": "1"} if status == 429 else retry_advice(status)
    return JSONResponse(
        fault(status, detail, **details).model_dump(),
        400 if status in (409, 422) else status,
        headers,
    )


Route = answering(error)
