"""Creates, lists, annotates and deletes tasks."""

import re
from datetime import datetime
from typing import Annotated, Literal, get_args

from fastapi import Query, Request, Response
from pydantic import Field

from adapters.store import listing
from api.authentication import NamedTask
from api.bodies import documented
from api.errors import BadParameter
from api.service import TheService
from api.threads.errors import read_body, required, task_router
from api.threads.prompts import with_short_prompts, with_whole_prompt
from api.threads.views import STATUSES, Status, ThreadsTask
from domain.parsing import parse
from domain.task.commands import Annotate, Delete
from domain.task.model import Notes
from domain.task.request import NewTask, title_of
from domain.values import Name, Text, Value

router = task_router()

SortField = Literal["started", "status", "id"]

_ORDERS: dict[SortField, listing.Order] = {"started": "created", "status": "word", "id": "alias"}
_RFC_3339 = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)")


class Start(Value):
    message: Text | None = None
    prompt: Text | None = Field(None, description="Stands in for `message`.")
    repo: Text | None = None


class Metadata(Value):
    """Null leaves a field as it is."""

    title: Text | None = None
    description: Annotated[Text, Field(max_length=65_536)] | None = None
    tags: Annotated[tuple[Name, ...], Field(max_length=100)] | None = None
    priority: Annotated[Text, Field(max_length=200)] | None = None


class ThreadsPage(Value):
    tasks: list[ThreadsTask]
    next_cursor: str | None = None
    has_more: bool
    total: int


@router.get("", response_model_exclude_none=True)
async def list_tasks(
    service: TheService,
    limit: Annotated[int, Query(ge=1, le=100)] = 50,
    cursor: str | None = None,
    status: Annotated[str, Query(description="One, or several with commas between.")] = "",
    started_before: str | None = None,
    started_after: str | None = None,
    sort_by: SortField = "started",
    sort_order: Literal["asc", "desc"] = "desc",
) -> ThreadsPage:
    words = {word.strip().lower() for word in status.split(",")} - {""}
    if not words <= set(get_args(Status)):
        raise BadParameter("status", "no task has it")
    query = listing.Query(
        limit,
        cursor,
        states=[state for state, word in STATUSES.items() if not words or word in words],
        order=_ORDERS[sort_by],
        descending=sort_order == "desc",
        words=STATUSES,
        since=_moment("started_after", started_after),
        until=_moment("started_before", started_before),
        counted=True,
    )
    page = await service.resources.store.listing.page(query)
    shown = await with_short_prompts(service, page.tasks)
    return ThreadsPage(
        tasks=shown, next_cursor=page.next_cursor, has_more=bool(page.next_cursor), total=page.total
    )


@router.post("", status_code=201, response_model_exclude_none=True, openapi_extra=documented(Start))
async def start_task(service: TheService, request: Request) -> ThreadsTask:
    given = await read_body(request, service, Start)
    asked = {"prompt": required(given.message or given.prompt), "repo": given.repo or None}
    task = await service.create(
        parse(NewTask, asked, "The task"), request.headers.get("idempotency-key")
    )
    return await with_whole_prompt(service, task)


@router.get("/{id}", response_model_exclude_none=True)
async def get_task(task: NamedTask, service: TheService) -> ThreadsTask:
    return await with_whole_prompt(service, task)


@router.patch("/{id}", response_model_exclude_none=True, openapi_extra=documented(Metadata))
async def update_task(task: NamedTask, service: TheService, request: Request) -> ThreadsTask:
    given = await read_body(request, service, Metadata)
    notes = Notes(description=given.description, tags=given.tags, priority=given.priority)
    annotate = Annotate(title=title_of(given.title or "", 1000), notes=notes)
    return await with_whole_prompt(service, await service.tasks.command(task.id, annotate))


@router.delete("/{id}", status_code=204, response_class=Response)
async def delete_task(task: NamedTask, service: TheService) -> None:
    await service.tasks.command(task.id, Delete())


def _moment(name: str, text: str | None) -> datetime | None:
    if not text:
        return None
    text = re.sub(
        r" (?=\d\d:\d\d$)", "+", text.upper()
    )  # a plus that was not escaped arrives as a space
    try:
        return datetime.fromisoformat(text if _RFC_3339.fullmatch(text) else "")
    except ValueError:
        raise BadParameter(name, "it is not in the form of RFC 3339") from None
