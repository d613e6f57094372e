"""Runs a pipeline, and waits for its end."""

from typing import Any, Literal
from urllib.parse import unquote

from fastapi import APIRouter, Depends, Request, Response

from api.authentication import operator
from api.bodies import documented, read_model
from api.invocations import Facts, TokenCounts, wait_for_run
from api.run_views import show_run
from api.runtime.errors import Route, error
from api.service import TheService
from domain.errors import Unavailable
from domain.values import Value
from services.runs import launch

router = APIRouter(prefix="/pipelines", route_class=Route, dependencies=[Depends(operator)])


class Triggering(Value):
    trigger: Facts | None = None


class StepResult(Value):
    agent: str
    output: dict[str, Any]
    duration_ms: int
    status: Literal["completed", "failed", "skipped"]
    error: str | None = None
    task_id: str | None = None


class RunResult(Value):
    run_id: str
    pipeline: str
    status: Literal["completed", "failed"]
    error: str | None = None
    steps: dict[str, StepResult]
    total_duration_ms: int
    tokens: TokenCounts


@router.post(
    "/{name}/run",
    response_model=RunResult,
    response_model_exclude_none=True,
    openapi_extra=documented(Triggering),
)
async def run_pipeline(name: str, service: TheService, request: Request) -> RunResult | Response:
    """A failed run is a 200. After a 408, a 503 or a disconnect the run goes on, and the control API has it."""
    trigger = (await read_model(request, service.config.limits, Triggering)).trigger or {}
    await service.require_worker()
    run = await launch(service.resources, unquote(name), trigger)
    seconds = service.config.pipelines[run.pipeline].wait_seconds
    try:
        view = await show_run(
            service, await wait_for_run(service, run.id, seconds, needs_worker=True)
        )
    except Unavailable as away:
        return error(503, str(away), run_id=run.id)
    if view.state == "running":
        return error(
            408,
            f"The run has not ended after {seconds:g} s (`wait_seconds`), and goes on.",
            run_id=run.id,
        )
    steps = {
        name: dict(step) | {"status": step.status.replace("aborted", "failed")}
        for name, step in view.steps.items()
    }
    totals = {
        "run_id": view.id,
        "status": view.state.replace("aborted", "failed"),
        "total_duration_ms": view.duration_ms,
    }
    return RunResult.model_validate(dict(view) | totals | {"steps": steps})
