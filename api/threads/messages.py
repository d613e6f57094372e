"""A task's thread and its log."""

from typing import Annotated

from fastapi import Query, Response
from fastapi.responses import PlainTextResponse

from adapters import logs
from adapters.concurrency import in_thread
from api.authentication import NamedTask
from api.service import TheService
from api.streams import Streamed
from api.threads.errors import NoLog, task_router
from api.threads.views import Message, heading, show_entry
from domain.values import Value

router = task_router()


class Messages(Value):
    messages: list[Message]
    has_more: bool
    total: int


@router.get("/{id}/thread", name="thread")
async def get_thread(
    task: NamedTask,
    service: TheService,
    limit: Annotated[int, Query(ge=1, le=100)] = 50,
    offset: Annotated[int, Query(ge=0, lt=2**62)] = 0,
) -> Messages:
    first = offset - 1 if offset > 1 else 0  # the heading is the second message, and is not stored
    entries, stored = await service.resources.store.threads.page(task, first, limit)
    messages = [show_entry(task, entry) for entry in entries]
    if entries and offset < 2:
        messages = [messages[0], heading(task, entries[0]), *messages[1:]][offset : offset + limit]
    total = stored + bool(stored)
    return Messages(messages=messages, has_more=offset + limit < total, total=total)


@router.get("/{id}/logs", name="logs", response_class=PlainTextResponse)
async def get_log(
    task: NamedTask, service: TheService, tail: Annotated[int, Query(ge=0)] = 0
) -> Response:
    """A task that has yet to start has an empty log."""
    path = service.resources.data.log(task.alias)
    if task.settled and not path.exists():
        raise NoLog("Log file not found")
    return Streamed(
        logs.chunks(path, await in_thread(logs.start_of_last, path, tail) if tail else 0),
        "text/plain",
    )
