"""Submits, reads, lists, continues and cancels tasks."""

from pathlib import Path
from typing import Annotated, Literal, TypeVar
from urllib.parse import unquote

from fastapi import APIRouter, Depends, Query, Request

from adapters import logs
from adapters.concurrency import in_thread
from adapters.store import listing
from api.authentication import NamedTask, client_of
from api.bodies import documented, read_json
from api.queue.errors import Route, TaskCompleted
from api.queue.rate_limit import limit_rate
from api.queue.requests import Continuation, Submission
from api.queue.views import STATUSES, Answer, QueueTask, Result, Status, Wire, result_of, show
from api.service import Service, TheService
from domain.errors import BadInput, Malformed, Refusal
from domain.parsing import parse
from domain.task.commands import Halt, Reply
from domain.task.model import ACTIVE_STATES, Task

# The key is checked first, so that a stranger cannot use up the rate limit.
_CHECKS = [Depends(client_of("queue")), Depends(limit_rate)]
router = APIRouter(prefix="/tasks", route_class=Route, dependencies=_CHECKS)

W = TypeVar("W", bound=Wire)
SortField = Literal["createdAt", "duration", "status", "priority"]

_ORDERS: dict[SortField, listing.Order] = {
    "createdAt": "created",
    "duration": "duration",
    "status": "word",
    "priority": "rank",
}
_LOG_LINES, _LOG_BYTES = 1000, 1 << 20


class Done(Answer):
    message: str


class Submitted(Done):
    task_id: str
    status: Literal["started"] = "started"


class Details(QueueTask, Answer):
    result: Result | None
    error: str | None
    logs: list[str]


class QueuePage(Answer):
    tasks: list[QueueTask]
    total: int
    has_more: bool
    cursor: str | None


@router.post("", status_code=201, openapi_extra=documented(Submission))
async def submit(service: TheService, request: Request) -> Submitted:
    given = await _read(request, service, Submission)
    task = await service.create(
        given.new_task(service.config), request.headers.get("idempotency-key"), given
    )
    return Submitted(task_id=task.id, message="Task submitted successfully")


@router.get("")
async def list_tasks(
    service: TheService,
    status: Status | None = None,
    limit: Annotated[int, Query(ge=1, le=100)] = 20,
    cursor: str | None = None,
    order_by: Annotated[SortField, Query(alias="orderBy")] = "createdAt",
    order: Literal["asc", "desc"] = "desc",
) -> QueuePage:
    states = [state for state, word in STATUSES.items() if status in (None, word)]
    query = listing.Query(
        limit, cursor, states, _ORDERS[order_by], order == "desc", STATUSES, counted=True
    )
    page = await service.resources.store.listing.page(query)
    shown = [show(task) for task in page.tasks]
    return QueuePage(
        tasks=shown, total=page.total, has_more=bool(page.next_cursor), cursor=page.next_cursor
    )


@router.get("/{id}")
async def get_task(task: NamedTask, service: TheService) -> Details:
    result = result_of(task) if STATUSES[task.state] == "completed" else None
    lines = await in_thread(_last_lines, service.resources.data.log(task.alias))
    return Details(
        **dict(show(task)),
        result=result,
        error=task.error if task.state.at_rest else None,
        logs=lines,
    )


@router.post("/{id}/reply", openapi_extra=documented(Continuation))
async def reply(task: NamedTask, service: TheService, request: Request) -> Done:
    given = await _read(request, service, Continuation)
    try:
        await service.tasks.command(task.id, Reply(message=given.text))
    except Refusal as refusal:
        raise TaskCompleted(_with_callers_id(refusal, task, request)) from None
    return Done(message="Context added to task")


@router.delete("/{id}")
async def cancel(task: NamedTask, service: TheService, request: Request) -> Done:
    try:
        await service.tasks.command(task.id, Halt(verb="stop"), only_from=ACTIVE_STATES)
    except Refusal as refusal:
        raise Refusal(_with_callers_id(refusal, task, request)) from None
    return Done(message="Task cancelled successfully")


def _with_callers_id(refusal: Refusal, task: Task, request: Request) -> str:
    """Words a refusal with the id that the caller sent. This contract never shows the alias."""
    return str(refusal).replace(task.alias, unquote(request.path_params["id"]))


async def _read(request: Request, service: Service, model: type[W]) -> W:
    """A request of the wrong shape is a 400 here, and a task that cannot be made a 422."""
    body = await read_json(request, service.config.limits)
    try:
        return parse(model, body, "The request")
    except BadInput as error:
        raise Malformed(str(error)) from None


def _last_lines(path: Path) -> list[str]:
    start = max(logs.start_of_last(path, _LOG_LINES), logs.size(path) - _LOG_BYTES)
    text = logs.read(path, start, _LOG_BYTES).decode(errors="replace")
    return [line.removesuffix("\r") for line in text.removesuffix("\n").split("\n")] if text else []
