"""This contract's errors: one key, and 400 for all that is the caller's fault."""

from fastapi import Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from api.errors import answering, printable, retry_advice


class FleetError(BaseModel):
    error: str


def error(status: int, detail: str) -> Response:
    return JSONResponse(
        {"error": printable(detail)}, 400 if status in (409, 422) else status, retry_advice(status)
    )


Route = answering(error)
