"""Puts the contracts on one port."""

from importlib.metadata import version

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.responses import PlainTextResponse
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from api import agent, control
from api.errors import answering, problem
from api.guard import Guard
from api.service import Service, TheService

health = APIRouter(route_class=answering(problem), tags=["health"])


@health.get("/healthz", response_class=PlainTextResponse)
async def alive() -> str:
    return "ok"


@health.get("/ready")
async def ready(service: TheService) -> dict[str, bool]:
    """200 once the store, the engine and a worker are up."""
    await service.require_worker()
    await service.resources.engine.check()
    return {"ready": True}


def build(service: Service) -> ASGIApp:
    app = FastAPI(
        title="Shiftboss",
        version=version("shiftboss"),
        docs_url=None,  # those pages load scripts from another host
        redoc_url=None,
        redirect_slashes=False,
        exception_handlers={HTTPException: _no_such_route, Exception: _our_fault},
    )
    app.state.service = service
    app.include_router(agent.router)  # first, because routes are tried in order and these are the busiest
    app.include_router(control.router, prefix="/control/v1")
    app.include_router(health)
    for router in (agent.router, health):
        app.include_router(router, prefix="/contracts/agent", include_in_schema=False)

    @app.get("/control/v1/openapi.json", include_in_schema=False)
    async def schema() -> object:
        return app.openapi()

    return Guard(app, has_key=bool(service.config.orchestrator.api_key))


async def _no_such_route(request: Request, error: HTTPException) -> Response:
    response = problem(
        error.status_code, f"{request.method} {request.scope['path']} is not a route. See /openapi.json."
    )
    response.headers.update(error.headers or {})
    return response


async def _our_fault(request: Request, error: Exception) -> Response:
    return problem(500, "Shiftboss failed. The server's log has the cause.")
