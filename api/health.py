"""Whether this process is alive, whether the whole is ready, and its metrics."""

from typing import Literal

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse, PlainTextResponse

from api.errors import PROBLEMS, answering, problem
from api.metrics import exposition
from api.queue.health import health as of_the_queue
from api.service import TheService
from domain.errors import Unavailable

root, plain, readiness = (APIRouter(route_class=answering(problem), tags=["health"], responses=PROBLEMS) for _ in "123")


@root.get("/healthz", response_class=PlainTextResponse, responses={200: {"content": {"application/json": {}}}})
async def health(service: TheService, request: Request) -> Response:
    """`ok`; or, if `Accept` mentions JSON, all that any contract says of its health."""
    if "json" not in request.headers.get("accept", "").lower():
        return PlainTextResponse(await alive())
    return JSONResponse((await of_the_queue(service)).model_dump() | {"agents": len(service.config.invocable)})


@plain.get("/healthz", response_class=PlainTextResponse)
async def alive() -> str:
    return "ok"


@readiness.get("/ready")
async def ready(service: TheService, only: Literal["store"] | None = None) -> dict[str, bool]:
    """200 once the store, the engine and a worker are up, and the disk has room.

    A load balancer asks for `only=store`: with that much, this process can serve the agents that are running.
    """
    if only:
        await service.resources.store.presence.known("api")
        return {"ready": True}
    await service.require_worker()
    await service.resources.engine.check()
    if service.resources.free_bytes < service.config.limits.free_disk_bytes:
        raise Unavailable("The disk is nearly full (`limits.free_disk_bytes`), so tasks wait.")
    return {"ready": True}


@root.get("/metrics", response_class=PlainTextResponse)
async def metrics(service: TheService) -> Response:
    return await exposition(service)
