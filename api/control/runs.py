"""Starts, lists, reads and steers runs of pipelines."""

import hashlib
from typing import Annotated, Literal

from fastapi import APIRouter, Header, Query, Request

from api.bodies import documented, read_model
from api.control.tasks import Cursor, Limit
from api.errors import answering, problem
from api.invocations import Facts, wait_for_run
from api.run_views import RunView, show_run
from api.service import TheService
from domain.values import Input, Name, Value
from services.runs import launch, wake

router = APIRouter(prefix="/runs", route_class=answering(problem))


class NewRun(Input):
    pipeline: Name
    trigger: Facts = {}


class RunPage(Value):
    runs: list[RunView]
    next_cursor: str | None


@router.post("", status_code=201, openapi_extra=documented(NewRun))
async def start_run(
    service: TheService, request: Request, idempotency_key: Annotated[str | None, Header()] = None
) -> RunView:
    given = await read_model(request, service.config.limits, NewRun)
    key = (
        idempotency_key
        and hashlib.sha256(f"{idempotency_key}\0{given.model_dump_json()}".encode()).hexdigest()
    )
    return await show_run(
        service, await launch(service.resources, given.pipeline, given.trigger, key or None)
    )


@router.get("")
async def list_runs(service: TheService, limit: Limit = 50, cursor: Cursor = None) -> RunPage:
    """Newest first, without triggers and outputs."""
    found, after = await service.resources.store.runs.page(limit, int(cursor or 0))
    shown = [await show_run(service, run, with_data=False) for run in found]
    return RunPage(runs=shown, next_cursor=str(after) if after else None)


@router.get("/{run_id}")
async def get_run(
    run_id: str, service: TheService, wait: Annotated[float, Query(ge=0, le=86400)] = 0
) -> RunView:
    return await show_run(service, await wait_for_run(service, run_id, wait))


@router.post("/{run_id}/{verb}", status_code=202)
async def steer_run(run_id: str, verb: Literal["abort", "retry"], service: TheService) -> RunView:
    return await show_run(
        service,
        await wake(service.resources, await service.resources.store.runs.steer(run_id, verb)),
    )
