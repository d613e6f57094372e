"""Builds the ASGI app, which serves every contract on one port."""

from dataclasses import dataclass
from importlib.metadata import version

from fastapi import APIRouter, FastAPI, Request, Response
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp

from api import agent, control, dashboard, fleet, health, mcp, outpost, queue, runtime, threads
from api.agent import models
from api.app_state import Service
from api.errors import INTERNAL_ERROR, Render, problem
from api.fleet.errors import error as fleet_error
from api.guard import Guard
from api.open_requests import Revocable
from api.queue import health as queue_health
from api.queue.errors import error as queue_error
from api.runtime import health as runtime_health
from api.runtime.errors import error as runtime_error
from api.threads.errors import error as threads_error
from api.tracing import traced
from domain.config import ContractName


@dataclass(frozen=True)
class Contract:
    """One of the HTTP contracts, served both at the root and under `/contracts/<name>`."""

    name: ContractName
    router: APIRouter
    health: APIRouter
    error: Render
    paths: tuple[str, ...]  # the prefixes of its routes at the root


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
    """Returns the whole API, with its middleware."""
    app = _app_with_attempt_routes(service, "/openapi.json")
    app.include_router(health.root)
    app.include_router(health.readiness)
    app.include_router(control.router, prefix="/control/v1")
    for contract in CONTRACTS:
        if contract.name != "agent":  # the app has those routes already
            app.include_router(contract.router)
    app.include_router(mcp.router)
    app.include_router(dashboard.router)
    for contract in CONTRACTS:
        prefix = f"/contracts/{contract.name}"
        for router in (contract.router, contract.health, health.readiness):
            app.include_router(router, prefix=prefix, include_in_schema=False)

    @app.get("/control/v1/openapi.json", include_in_schema=False)
    async def schema() -> object:
        return app.openapi()

    settings = service.config.orchestrator
    routed = traced(app) if settings.otlp_endpoint else app
    revocable = Revocable(
        routed, service.open_requests, lambda: service.closing.is_set(), _error_at
    )
    guarded = Guard(revocable, settings, _error_at, has_sso=service.config.sso is not None)
    if not settings.cors_origins:
        return guarded
    return CORSMiddleware(
        guarded,
        allow_origins=settings.cors_origins,
        allow_methods=["*"],
        allow_headers=["*"],
        expose_headers=["Retry-After", "Location"],
    )


def for_hosts(service: Service) -> ASGIApp:
    """Returns the part of the API that is tunnelled to SSH hosts.

    Anyone on such a host can reach it. So besides the health checks, it has only the routes that
    need an attempt's secret.
    """
    app = _app_with_attempt_routes(service, openapi_url=None)
    app.include_router(health.plain)
    app.include_router(health.readiness)
    return Guard(app, service.config.orchestrator, _error_at)


def _app_with_attempt_routes(service: Service, openapi_url: str | None) -> FastAPI:
    """Returns an app with the routes that agents and outposts call."""
    app = FastAPI(
        title="Shiftboss",
        version=version("shiftboss"),
        openapi_url=openapi_url,
        # FastAPI's documentation pages load scripts from another host.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        exception_handlers={HTTPException: _no_such_route, Exception: _internal_error},
    )
    app.state.service = service
    # Routes are tried in order, and the agent's are the busiest.
    if not service.config.orchestrator.otlp_endpoint:  # a plain route gives its span no name
        models.add_routes(app)
    app.include_router(agent.router)
    app.include_router(outpost.router)
    return app


def _error_at(path: str, status: int, detail: str) -> Response:
    """Renders an error from outside any route, in the form of the contract that owns the path."""
    for contract in CONTRACTS:
        prefixes = (f"/contracts/{contract.name}/", *contract.paths)
        if f"{path}/".startswith(prefixes):
            return contract.error(status, detail)
    return problem(status, detail)


async def _no_such_route(request: Request, error: HTTPException) -> Response:
    path = request.scope["path"]
    detail = f"{request.method} {path} is not a route. See /openapi.json."
    response = _error_at(path, error.status_code, detail)
    response.headers.update(error.headers or {})
    return response


async def _internal_error(request: Request, error: Exception) -> Response:
    return _error_at(request.scope["path"], 500, INTERNAL_ERROR)
