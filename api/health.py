"""Whether this process is alive, whether the whole is ready, and its metrics."""

from typing import Literal

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse, PlainTextResponse

from api.errors import PROBLEMS, answering, problem
from api.metrics import exposition
from api.queue.health import health as of_the_queue
from api.runtime.health import health as of_the_runtime
from api.service import TheService
from domain.errors import Unavailable

root, plain, readiness = (
    APIRouter(route_class=answering(problem), tags=["health"], responses=PROBLEMS) for _ in "123"
)


@root.get(
    "/healthz",
    response_class=PlainTextResponse,
    responses={200: {"content": {"application/json": {}}}},
)
async def health(service: TheService, request: Request) -> Response:
    """Answer `ok`, or JSON if `Accept` or `Content-Type` mentions it.

    `Accept` gets the queue contract's form, where `uptime` is a number. `Content-Type` alone is how
    the runtime contract's SDKs ask, and they need `uptime` to be text.
    """
    if "json" in request.headers.get("accept", "").lower():
        queue = await of_the_queue(service)
        return JSONResponse(queue.model_dump() | {"agents": len(service.config.invocable)})
    if "json" in request.headers.get("content-type", "").lower():
        return JSONResponse((await of_the_runtime(service)).model_dump())
    return PlainTextResponse(await alive())


@plain.get("/healthz", response_class=PlainTextResponse)
async def alive() -> str:
    return "ok"


@readiness.get("/ready")
async def ready(service: TheService, only: Literal["store"] | None = None) -> dict[str, bool]:
    """200 once the store, the engine and a worker are up, and the disk has room.

    A load balancer asks for `only=store`: with that much, this process can serve the agents that are running.
    """
    # `up` answers requests while its worker starts, and writes the file only after that.
    if service.resources.own_api and not service.resources.data.server_file.exists():
        raise Unavailable(
            "Shiftboss is starting or stopping: its data folder has no `server.json`."
        )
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
