"""This contract's errors: one key, and 400 for all that is the caller's fault."""

from fastapi import Response
from fastapi.responses import JSONResponse

from api.errors import answering


def error(status: int, detail: str) -> Response:
    headers = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "2"}}.get(status)
    body = {"error": detail.encode(errors="backslashreplace").decode()}
    return JSONResponse(body, 400 if status in (409, 422) else status, headers)


Route = answering(error)
