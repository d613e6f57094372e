"""Answers `OPTIONS` with a route's methods.

A browser sends no key with it, so none is needed. The answer has no CORS header: only
`orchestrator.cors_origins` lets a web page in.
"""

from fastapi import APIRouter, Response

from api.queue.errors import Route
from api.queue.views import Answer

router = APIRouter(route_class=Route, include_in_schema=False)


def _allow(path: str, *methods: str) -> None:
    """Adds a route that answers `OPTIONS` at the path with those methods."""

    @router.options(path)
    async def list_methods(response: Response) -> Answer:
        response.headers["Allow"] = ", ".join([*methods, "OPTIONS"])
        return Answer()


_allow("/tasks", "GET", "POST")
_allow("/tasks/{id}", "GET", "DELETE")
_allow("/tasks/{id}/reply", "POST")
_allow("/healthz", "GET")
