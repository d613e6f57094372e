"""Puts the contracts on one port."""

from dataclasses import dataclass
from importlib.metadata import version

from fastapi import APIRouter, FastAPI, Request, Response
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp

from api import agent, control, dashboard, fleet, health, outpost, queue, runtime, threads
from api.agent.models import short_cut
from api.errors import Render, problem
from api.fleet.errors import error as fleet_error
from api.guard import Guard
from api.queue import health as queue_health
from api.queue.errors import error as queue_error
from api.runtime import health as runtime_health
from api.runtime.errors import error as runtime_error
from api.service import Service
from api.threads.errors import error as threads_error
from api.tracing import traced
from domain.config import ContractName


@dataclass(frozen=True)
class Contract:
    name: ContractName
    router: APIRouter
    health: APIRouter
    error: Render
    paths: tuple[str, ...]  # at the root


CONTRACTS = (
    Contract("agent", agent.router, health.plain, problem, ()),
    Contract("fleet", fleet.router, health.plain, fleet_error, ("/api/v1/",)),
    Contract("threads", threads.router, health.plain, threads_error, ("/api/",)),
    Contract(
        "runtime",
        runtime.router,
        runtime_health.health_router,
        runtime_error,
        ("/v1/agents/", "/v1/pipelines/", "/v1/metrics/"),
    ),
    Contract("queue", queue.router, queue_health.router, queue_error, ("/tasks/", "/ws/")),
)


def build(service: Service) -> ASGIApp:
    app = _for_attempts(service, "/openapi.json")
    for router in (health.root, health.readiness):
        app.include_router(router)
    app.include_router(control.router, prefix="/control/v1")
    for router in (*(contract.router for contract in CONTRACTS[1:]), dashboard.router):
        app.include_router(router)
    for contract in CONTRACTS:
        for router in (contract.router, contract.health, health.readiness):
            app.include_router(
                router, prefix=f"/contracts/{contract.name}", include_in_schema=False
            )

    @app.get("/control/v1/openapi.json", include_in_schema=False)
    async def schema() -> object:
        return app.openapi()

    settings = service.config.orchestrator
    guarded = Guard(traced(app) if settings.otlp_endpoint else short_cut(app), settings, _error_at)
    if not settings.cors_origins:
        return guarded
    return CORSMiddleware(
        guarded, settings.cors_origins, ["*"], ["*"], expose_headers=["Retry-After", "Location"]
    )


def for_hosts(service: Service) -> ASGIApp:
    """Whoever is on an SSH host can reach this, so it has only the routes that need an attempt's secret."""
    app = _for_attempts(service, None)
    for router in (health.plain, health.readiness):
        app.include_router(router)
    return Guard(app, service.config.orchestrator, _error_at)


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
    app.include_router(
        agent.router
    )  # first, because routes are tried in order and these are the busiest
    app.include_router(outpost.router)
    return app


def _error_at(path: str, status: int, detail: str) -> Response:
    """For errors that come before any route does."""
    owners = (
        one for one in CONTRACTS if f"{path}/".startswith((f"/contracts/{one.name}/", *one.paths))
    )
    return next((contract.error for contract in owners), problem)(status, detail)


async def _no_such_route(request: Request, error: HTTPException) -> Response:
    path = request.scope["path"]
    response = _error_at(
        path, error.status_code, f"{request.method} {path} is not a route. See /openapi.json."
    )
    response.headers.update(error.headers or {})
    return response


async def _our_fault(request: Request, error: Exception) -> Response:
    return _error_at(
        request.scope["path"], 500, "Shiftboss failed. The server's log has the cause."
    )
