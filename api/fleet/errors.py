"""Renders errors in the fleet contract's form."""

from fastapi import Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from api.errors import printable, retry_headers, route_class_rendering


class FleetError(BaseModel):
    """The body of every error."""

    error: str


def error(status: int, detail: str) -> Response:
    """Returns an error response. This contract answers 400 where others answer 409 or 422."""
    sent_status = 400 if status in (409, 422) else status
    return JSONResponse({"error": printable(detail)}, sent_status, retry_headers(status))


Route = route_class_rendering(error)
