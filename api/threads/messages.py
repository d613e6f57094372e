"""The routes that read a task's thread and its log."""

from typing import Annotated

from fastapi import Query, Response
from fastapi.responses import PlainTextResponse

from adapters import logs
from adapters.concurrency import in_thread
from api.app_state import TheService
from api.streams import ClosingStream
from api.task_lookup import TaskByValidName
from api.threads.errors import NoLog, task_router
from api.threads.views import Message, heading, show_entry
from domain.values import Value

router = task_router()


class Messages(Value):
    """One page of a task's thread."""

    messages: list[Message]
    has_more: bool
    total: int


@router.get("/{id}/thread", name="thread")
async def get_thread(
    task: TaskByValidName,
    service: TheService,
    limit: Annotated[int, Query(ge=1, le=100)] = 50,
    offset: Annotated[int, Query(ge=0, lt=2**62)] = 0,
) -> Messages:
    """Lists the messages of the task's thread, oldest first."""
    # The heading is the second message but is not stored, so later offsets are one too high.
    stored_offset = max(offset - 1, 0)
    entries, stored_count = await service.store.threads.page(task, stored_offset, limit)
    messages = [show_entry(task, entry) for entry in entries]
    if entries and offset < 2:
        messages.insert(1, heading(task, entries[0]))
        messages = messages[offset : offset + limit]
    total = stored_count + 1 if stored_count else 0
    return Messages(messages=messages, has_more=offset + limit < total, total=total)


@router.get("/{id}/logs", name="logs", response_class=PlainTextResponse)
async def get_log(
    task: TaskByValidName, service: TheService, tail: Annotated[int, Query(ge=0)] = 0
) -> Response:
    """Returns the task's log, or its last `tail` lines. The log is empty until the task starts."""
    path = service.data.log(task.alias)
    if task.settled and not path.exists():
        raise NoLog("Log file not found")
    offset = await in_thread(logs.start_of_last_lines, path, tail) if tail else 0
    return ClosingStream(logs.chunks(path, offset), "text/plain")
