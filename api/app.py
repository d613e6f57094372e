"""Puts the contracts on one port."""

from importlib.metadata import version

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.responses import PlainTextResponse
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Receive, Scope, Send

from api import agent, control, fleet, outpost
from api.errors import answering, problem
from api.fleet.errors import error as fleet_error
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


def build(service: Service, tunnel_port: int | None = None) -> ASGIApp:
    """Whoever is on an SSH host can reach `tunnel_port`, so it has only the routes that need an attempt's secret."""
    app = _for_attempts(service, "/openapi.json")
    app.include_router(control.router, prefix="/control/v1")
    app.include_router(fleet.router)
    app.include_router(health)
    for name, contract in (("agent", agent.router), ("fleet", fleet.router)):
        for router in (contract, health):
            app.include_router(router, prefix=f"/contracts/{name}", include_in_schema=False)

    @app.get("/control/v1/openapi.json", include_in_schema=False)
    async def schema() -> object:
        return app.openapi()

    has_key = bool(service.config.orchestrator.api_key)
    if tunnel_port is None:
        return Guard(app, has_key, _error_at)
    for_hosts = _for_attempts(service, None)
    for_hosts.include_router(health)

    async def by_port(scope: Scope, receive: Receive, send: Send) -> None:
        await (for_hosts if tunnel_port in (scope.get("server") or ()) else app)(scope, receive, send)

    return Guard(by_port, has_key, _error_at)


def _for_attempts(service: Service, openapi_url: str | None) -> FastAPI:
    app = FastAPI(
        title="Shiftboss",
        version=version("shiftboss"),
        openapi_url=openapi_url,
        docs_url=None,  # those pages load scripts from another host
        redoc_url=None,
        redirect_slashes=False,
        exception_handlers={HTTPException: _no_such_route, Exception: _our_fault},
    )
    app.state.service = service
    app.include_router(agent.router)  # first, because routes are tried in order and these are the busiest
    app.include_router(outpost.router)
    return app


def _error_at(path: str, status: int, detail: str) -> Response:
    """For errors that come before any route does."""
    return (fleet_error if path.startswith(("/api/v1/", "/contracts/fleet/")) else problem)(status, detail)


async def _no_such_route(request: Request, error: HTTPException) -> Response:
    path = request.scope["path"]
    response = _error_at(path, error.status_code, f"{request.method} {path} is not a route. See /openapi.json.")
    response.headers.update(error.headers or {})
    return response


async def _our_fault(request: Request, error: Exception) -> Response:
    return _error_at(request.scope["path"], 500, "Shiftboss failed. The server's log has the cause.")
