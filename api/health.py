"""Says whether this process is alive and whether the system is ready, and serves the metrics."""

from typing import Literal

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse, PlainTextResponse

from api.app_state import TheService
from api.errors import PROBLEMS, problem, route_class_rendering
from api.metrics import metrics_response
from api.queue.health import health as queue_health
from api.runtime.health import health as runtime_health
from domain.errors import Unavailable


def _health_router() -> APIRouter:
    return APIRouter(
        route_class=route_class_rendering(problem), tags=["health"], responses=PROBLEMS
    )


root = _health_router()  # `/metrics`, and the `/healthz` that suits every contract's clients
plain = _health_router()  # a `/healthz` that only says `ok`
readiness = _health_router()  # `/ready`


@root.get(
    "/healthz",
    response_class=PlainTextResponse,
    responses={200: {"content": {"application/json": {}}}},
)
async def health(service: TheService, request: Request) -> Response:
    """Answers `ok`, or JSON if `Accept` or `Content-Type` mentions JSON.

    `Accept` gets the queue contract's form, where `uptime` is a number. `Content-Type` alone is how
    the runtime contract's SDKs ask, and they need `uptime` to be text.
    """
    if "json" in request.headers.get("accept", "").lower():
        report = await queue_health(service)
        return JSONResponse(report.model_dump() | {"agents": len(service.config.invocable)})
    if "json" in request.headers.get("content-type", "").lower():
        runtime_report = await runtime_health(service)
        return JSONResponse(runtime_report.model_dump())
    return PlainTextResponse(await alive())


@plain.get("/healthz", response_class=PlainTextResponse)
async def alive() -> str:
    """Answers `ok`."""
    return "ok"


@readiness.get("/ready")
async def ready(service: TheService, only: Literal["store"] | None = None) -> dict[str, bool]:
    """Answers 200 once the store, the engine and a worker are up, and the disk has room.

    A load balancer asks for `only=store`. With the store alone, this process can serve the agents
    that are running.
    """
    # `up` answers requests while its worker starts, and writes the file only after that.
    if service.worker.own_api and not service.data.server_file.exists():
        raise Unavailable(
            "Shiftboss is starting or stopping: its data folder has no `server.json`."
        )
    if only:
        # Any read shows whether the store answers.
        await service.store.presence.known("api")
        return {"ready": True}
    await service.require_worker()
    await service.engine.check()
    if service.worker.free_bytes < service.config.limits.free_disk_bytes:
        raise Unavailable("The disk is nearly full (`limits.free_disk_bytes`), so tasks wait.")
    return {"ready": True}


@root.get("/metrics", response_class=PlainTextResponse)
async def metrics(service: TheService) -> Response:
    """Returns the metrics in Prometheus's format."""
    return await metrics_response(service)
