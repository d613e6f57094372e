"""Whether this process is alive, and whether the whole is ready."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse, PlainTextResponse

from api.errors import PROBLEMS, answering, problem
from api.queue.health import health as of_the_queue
from api.service import TheService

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
async def ready(service: TheService) -> dict[str, bool]:
    """200 once the store, the engine and a worker are up."""
    await service.require_worker()
    await service.resources.engine.check()
    return {"ready": True}
